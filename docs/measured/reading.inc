==================================================================  ======  ========
File                                                                Time    Memory
==================================================================  ======  ========
Long: 500,000 × 4, to four decimals                                 13.3    8.2
The same, to every digit                                            16.8    11.6
Wide: 200 × 2,000, to four decimals                                 10.4    5.4
The same, to every digit                                            14.1    14.4
Ragged: the long one with a title, short lines and a row of commas  17.8    6.5
==================================================================  ======  ========
