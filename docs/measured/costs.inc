===================================================  ==========
What                                                 Cost
===================================================  ==========
``summary()`` on the public data, in fits            1.5 to 3.0
``summary()`` at 6 groups and 50 visits, seconds     1.9
The best 10 of 5^40 degrees, in calls of ``fit()``   4.8
Complete-data replicates for the price of one fit    111
A replicate with dropout, in fits                    0.34
``import agcm`` after pandas, scipy.stats and patsy  +26%
===================================================  ==========
