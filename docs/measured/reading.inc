==================================================================  ======  ========
File                                                                Time    Memory
==================================================================  ======  ========
Long: 500,000 × 4, to four decimals                                 20.3    8.7
The same, to every digit                                            28.1    12.4
Wide: 200 × 2,000, to four decimals                                 12.8    7.1
The same, to every digit                                            16.9    16.7
Ragged: the long one with a title, short lines and a row of commas  30.2    7.1
==================================================================  ======  ========
