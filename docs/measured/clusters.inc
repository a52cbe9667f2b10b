=============================  ======  ========
10 times the subjects          time    memory
=============================  ======  ========
in as many clusters            11.4    7.6
in ten times as many clusters  8.7     7.8
=============================  ======  ========
