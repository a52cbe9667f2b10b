=======================  ======  ========
10 times the subjects    time    memory
=======================  ======  ========
two-stage                5.0     10.0
REML                     4.3     7.3
robust                   8.9     6.0
irregular times          10.5    9.8
summary()                4.9     5.2
influence()              9.0     6.0
=======================  ======  ========
