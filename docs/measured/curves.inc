================================================================  ========
What                                                              Figure
================================================================  ========
agcm, seconds                                                     0.36
nlme / agcm                                                       13
log-likelihood by method='nlme', less nlme's                      -0.000
10 times the subjects: time                                       9.9
10 times the subjects: memory                                     10.0
SITAR, 70 children at 21 ages: nlme / agcm                        6
``fit_each``, 1,536 wells: its time over a loop of ``curve_fit``  3.2
================================================================  ========
