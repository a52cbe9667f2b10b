AMD EPYC, one of 2 cores, Linux. Python 3.11.7, numpy 2.4.6, scipy 1.17.1, pandas 3.1.2, statsmodels 0.15.0, mixedlm 1.3.0, R 4.5.3, mmrm 0.3.18, nlme 3.1.170, lme4 2.0.6.
