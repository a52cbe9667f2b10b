==================================================================  =======
What                                                                Ratio
==================================================================  =======
10,000 complete outcomes: a loop of single fits, over ``fit_many``  229
The same with a missing value in each, on one core                  2.7
``best_degrees`` of nine candidates, in such calls                  1.0
Ten times the outcomes: time                                        9.4
Ten times the outcomes: memory                                      10.0
fev: mmrm's refits alone, over a whole jackknife                    34
The dearest structure by visit, over ``us``, with 10% gaps          1.6
Tukey at 50 groups, over Holm                                       0.1
Dunnett at 50 groups, over Holm                                     0.1
==================================================================  =======
