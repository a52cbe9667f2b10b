=============================  ======  ========
10 times the subjects          time    memory
=============================  ======  ========
in as many clusters            8.6     6.5
in ten times as many clusters  11.0    6.7
=============================  ======  ========
