=================================  ========
What                               Figure
=================================  ========
agcm, seconds                      0.34
nlme / agcm                        17
agcm's log-likelihood less nlme's  -0.000
10 times the subjects: time        10.0
10 times the subjects: memory      8.0
=================================  ========
