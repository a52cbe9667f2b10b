=============================  ======  ========
10 times the subjects          time    memory
=============================  ======  ========
in as many clusters            10.3    6.5
in ten times as many clusters  9.6     6.7
=============================  ======  ========
