==================================================================  ======  ========
File                                                                Time    Memory
==================================================================  ======  ========
Long: 500,000 × 4, to four decimals                                 12.4    8.2
The same, to every digit                                            20.0    11.6
Wide: 200 × 2,000, to four decimals                                 12.9    5.4
The same, to every digit                                            14.2    14.4
Ragged: the long one with a title, short lines and a row of commas  13.2    6.5
==================================================================  ======  ========
