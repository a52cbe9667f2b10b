=======================  ======  ========
10 times the subjects    time    memory
=======================  ======  ========
two-stage                6.2     10.0
REML                     6.4     8.3
robust                   10.9    9.9
irregular times          11.3    8.8
summary()                6.9     8.4
influence()              7.7     8.3
=======================  ======  ========
