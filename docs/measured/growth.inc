=======================  ======  ========
10 times the subjects    time    memory
=======================  ======  ========
two-stage                4.7     10.0
REML                     4.4     7.2
robust                   8.7     6.4
irregular times          11.8    9.7
summary()                6.1     9.8
influence()              8.6     6.2
=======================  ======  ========
