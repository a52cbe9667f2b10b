=======================  ======  ========
10 times the subjects    time    memory
=======================  ======  ========
two-stage                6.2     10.0
REML                     6.8     8.8
robust                   11.0    9.9
irregular times          10.3    9.0
summary()                6.6     8.6
influence()              7.8     8.8
=======================  ======  ========
