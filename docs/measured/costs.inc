===================================================  ==========
What                                                 Cost
===================================================  ==========
``summary()`` on the public data, in fits            0.4 to 2.1
``summary()`` at 6 groups and 50 visits, seconds     1.3
The best 10 of 5^40 degrees, in calls of ``fit()``   0.3
Complete-data replicates for the price of one fit    104
A replicate with dropout, in fits                    0.60
``import agcm`` after pandas, scipy.stats and patsy  +44%
===================================================  ==========
