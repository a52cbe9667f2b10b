=============================================================================  =======
What                                                                           Ratio
=============================================================================  =======
A random line with ``ar1``, 100 subjects × 100 days: ``lme`` over agcm         30
Its summary, in fits                                                           2.4
30 subjects, from 100 days to 1,000: time                                      5.8
A jackknife of fev: mmrm's refits alone, over agcm                             75
A jackknife, from 200 subjects to 2,000: time                                  9.2
300 outcomes with ``random=0``: a loop over ``fit_many``                       1.9
300 outcomes with ``random=1``: a loop over ``fit_many``                       1.9
300 sites as a factor, 3,000 subjects: ``lmer`` with a random line, over agcm  20
Its summary, in fits                                                           0.9
30 clusters whose variance is zero: the summary, in fits                       2.8
A logistic plate of 32 groups × 3 wells: the summary, in fits                  1.0
Its fit and summary, from 32 groups to 96: memory                              1.6
Replicates with a random cubic, from 10 times to 100: time                     48
=============================================================================  =======
