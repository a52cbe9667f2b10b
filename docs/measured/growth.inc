=======================  ======  ========
10 times the subjects    time    memory
=======================  ======  ========
two-stage                5.4     10.0
REML                     4.7     7.2
robust                   8.9     6.4
irregular times          12.0    9.7
summary()                6.8     9.8
influence()              8.0     6.2
=======================  ======  ========
