=============================  ======  ========
10 times the subjects          time    memory
=============================  ======  ========
in as many clusters            8.4     6.5
in ten times as many clusters  10.7    6.7
=============================  ======  ========
