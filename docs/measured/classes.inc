============================================  ========
What                                          Figure
============================================  ========
agcm, seconds                                 5.1
The same, in fits by lmer                     30
Two classes of 10 times the subjects: time    6.4
Two classes of 10 times the subjects: memory  5.5
============================================  ========
