==================================================================  ======  ========
File                                                                Time    Memory
==================================================================  ======  ========
Long: 500,000 × 4, to four decimals                                 12.4    8.2
The same, to every digit                                            25.5    12.4
Wide: 200 × 2,000, to four decimals                                 14.1    5.4
The same, to every digit                                            15.2    14.4
Ragged: the long one with a title, short lines and a row of commas  13.9    6.6
==================================================================  ======  ========
