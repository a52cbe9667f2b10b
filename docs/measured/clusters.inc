=============================  ======  ========
10 times the subjects          time    memory
=============================  ======  ========
in as many clusters            8.3     8.1
in ten times as many clusters  8.9     8.3
=============================  ======  ========
