===================================================  ==========
What                                                 Cost
===================================================  ==========
``summary()`` on the public data, in fits            1.2 to 3.4
``summary()`` at 6 groups and 50 visits, seconds     2.2
The best 10 of 5^40 degrees, in calls of ``fit()``   6.0
Complete-data replicates for the price of one fit    152
A replicate with dropout, in fits                    0.44
``import agcm`` after pandas, scipy.stats and patsy  +26%
===================================================  ==========
