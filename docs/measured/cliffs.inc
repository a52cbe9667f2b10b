=============================================================================  =======
What                                                                           Ratio
=============================================================================  =======
A random line with ``ar1``, 100 subjects × 100 days: ``lme`` over agcm         33
Its summary, in fits                                                           2.5
30 subjects, from 100 days to 1,000: time                                      5.4
A jackknife of fev: mmrm's refits alone, over agcm                             58
A jackknife, from 200 subjects to 2,000: time                                  7.6
300 outcomes with ``random=0``: a loop over ``fit_many``                       1.8
300 outcomes with ``random=1``: a loop over ``fit_many``                       1.7
300 sites as a factor, 3,000 subjects: ``lmer`` with a random line, over agcm  32
Its summary, in fits                                                           2.1
=============================================================================  =======
