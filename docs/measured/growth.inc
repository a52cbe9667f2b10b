=======================  ======  ========
10 times the subjects    time    memory
=======================  ======  ========
two-stage                6.6     12
REML                     5.3     11
robust                   9.4     5.9
irregular times          15      9.7
summary()                3.9     5.6
influence()              9.1     5.9
=======================  ======  ========
