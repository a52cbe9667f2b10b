===================================================  ==========
What                                                 Cost
===================================================  ==========
``summary()`` on the public data, in fits            1.3 to 2.6
``summary()`` at 6 groups and 50 visits, seconds     3.1
The best 10 of 5^40 degrees, in calls of ``fit()``   5.9
Complete-data replicates for the price of one fit    195
A replicate with dropout, in fits                    0.41
``import agcm`` after pandas, scipy.stats and patsy  +28%
===================================================  ==========
