=============================  ======  ========
10 times the subjects          time    memory
=============================  ======  ========
in as many clusters            8.1     8.2
in ten times as many clusters  8.7     8.4
=============================  ======  ========
