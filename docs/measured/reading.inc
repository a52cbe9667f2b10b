==================================================================  ======  ========
File                                                                Time    Memory
==================================================================  ======  ========
Long: 500,000 × 4, to four decimals                                 20.6    13.6
The same, to every digit                                            28.2    15.4
Wide: 200 × 2,000, to four decimals                                 11.3    9.8
The same, to every digit                                            17.3    15.9
Ragged: the long one with a title, short lines and a row of commas  30.2    10.6
==================================================================  ======  ========
