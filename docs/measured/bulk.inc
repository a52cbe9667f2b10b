==================================================================  =======
What                                                                Ratio
==================================================================  =======
10,000 complete outcomes: a loop of single fits, over ``fit_many``  154
The same where lines miss the means of half of them                 145
The same with a missing value in each, on one core                  1.5
``best_degrees`` of nine candidates, in such calls                  0.4
Ten times the outcomes: time                                        11
Ten times the outcomes: memory                                      5.5
The dearest structure by visit, over ``us``, with 10% gaps          0.5
Tukey at 50 groups, over Holm                                       1.0
Dunnett at 50 groups, over Holm                                     11
==================================================================  =======
