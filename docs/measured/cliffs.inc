=============================================================================  =======
What                                                                           Ratio
=============================================================================  =======
A random line with ``ar1``, 100 subjects × 100 days: ``lme`` over agcm         25
Its summary, in fits                                                           2.3
30 subjects, from 100 days to 1,000: time                                      4.8
A jackknife of fev: mmrm's refits alone, over agcm                             50
A jackknife, from 200 subjects to 2,000: time                                  8.3
300 outcomes with ``random=0``: a loop over ``fit_many``                       1.7
300 outcomes with ``random=1``: a loop over ``fit_many``                       1.6
300 sites as a factor, 3,000 subjects: ``lmer`` with a random line, over agcm  19
Its summary, in fits                                                           1.0
=============================================================================  =======
