==================================================================  =======
What                                                                Ratio
==================================================================  =======
10,000 complete outcomes: a loop of single fits, over ``fit_many``  256
The same with a missing value in each, on one core                  2.8
``best_degrees`` of nine candidates, in such calls                  0.9
Ten times the outcomes: time                                        11
Ten times the outcomes: memory                                      10.0
The dearest structure by visit, over ``us``, with 10% gaps          1.6
Tukey at 50 groups, over Holm                                       1.2
Dunnett at 50 groups, over Holm                                     12
==================================================================  =======
