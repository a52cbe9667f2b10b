==================================================================  ======  ========
File                                                                Time    Memory
==================================================================  ======  ========
Long: 500,000 × 4, to four decimals                                 12.2    9.0
The same, to every digit                                            24.3    11.7
Wide: 200 × 2,000, to four decimals                                 17.2    6.0
The same, to every digit                                            21.2    16.0
Ragged: the long one with a title, short lines and a row of commas  15.8    7.0
==================================================================  ======  ========
