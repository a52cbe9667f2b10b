=================================  ========
What                               Figure
=================================  ========
agcm, seconds                      0.45
nlme / agcm                        16
agcm's log-likelihood less nlme's  -0.000
10 times the subjects: time        11.8
10 times the subjects: memory      8.0
=================================  ========
