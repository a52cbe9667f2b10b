==================================================================  ======  ========
File                                                                Time    Memory
==================================================================  ======  ========
Long: 500,000 × 4, to four decimals                                 22.4    11.1
The same, to every digit                                            44.2    14.4
Wide: 200 × 2,000, to four decimals                                 13.8    7.1
The same, to every digit                                            17.4    16.7
Ragged: the long one with a title, short lines and a row of commas  27.9    8.9
==================================================================  ======  ========
