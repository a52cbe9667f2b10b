=============================  ======  =======
Test                           Size    Power
=============================  ======  =======
The right model, ``random=1``  4.3     75.7
The default                    4.3     75.7
``method="two-stage"``         5.2     10.7
``permutation_test``           4.4     74.7
The same, after a search       3.5     62.3
=============================  ======  =======
