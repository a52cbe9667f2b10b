===================================================  ==========
What                                                 Cost
===================================================  ==========
``summary()`` on the public data, in fits            0.9 to 2.1
``summary()`` at 6 groups and 50 visits, seconds     1.3
The best 10 of 5^40 degrees, in calls of ``fit()``   9.6
Complete-data replicates for the price of one fit    114
``import agcm`` after pandas, scipy.stats and patsy  +5%
===================================================  ==========
