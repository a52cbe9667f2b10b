=======================  ======  ========
10 times the subjects    time    memory
=======================  ======  ========
two-stage                4.7     10.0
REML                     4.5     7.2
robust                   8.5     5.9
irregular times          11.0    9.7
summary()                6.7     9.8
influence()              8.2     4.7
=======================  ======  ========
