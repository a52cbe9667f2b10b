===================================================  ==========
What                                                 Cost
===================================================  ==========
``summary()`` on the public data, in fits            1.1 to 3.3
``summary()`` at 6 groups and 50 visits, seconds     3.5
The best 10 of 5^40 degrees, in calls of ``fit()``   2.4
Complete-data replicates for the price of one fit    398
A replicate with dropout, in fits                    0.47
``import agcm`` after pandas, scipy.stats and patsy  +37%
===================================================  ==========
