===================================================  ==========
What                                                 Cost
===================================================  ==========
``summary()`` on the public data, in fits            1.0 to 2.7
``summary()`` at 6 groups and 50 visits, seconds     1.6
The best 10 of 5^40 degrees, in calls of ``fit()``   6.2
Complete-data replicates for the price of one fit    139
``import agcm`` after pandas, scipy.stats and patsy  +4%
===================================================  ==========
