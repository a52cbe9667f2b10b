=======================================  ==========
What                                     Figure
=======================================  ==========
agcm, seconds to the curves; to anova()  0.13; 0.25
gamm / agcm, to the curves               601
bam / agcm, to the curves                over 238
10 times the subjects: time              6.7
10 times the subjects: memory            7.2
=======================================  ==========
