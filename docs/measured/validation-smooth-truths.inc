================================================  =========
What                                              Figure
================================================  =========
Mean error of the age at peak velocity, in years  0.05
Its median absolute error                         0.18
Coverage of the peak velocity, and of its age     100%, 98%
Median edf of a true line                         2.00
True lines whose edf is below 3                   89%
================================================  =========
