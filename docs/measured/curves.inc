=================================  ========
What                               Figure
=================================  ========
agcm, seconds                      0.58
nlme / agcm                        12
agcm's log-likelihood less nlme's  -0.000
10 times the subjects: time        11.9
10 times the subjects: memory      9.0
=================================  ========
