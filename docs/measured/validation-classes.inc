=================================  =====================  =============  ==========
Truth                              BIC prefers classes    Overlapping    Distinct
=================================  =====================  =============  ==========
One normal population              0.2                    0.2            0.0
One, lognormal                     100.0                  0.0            0.0
One, with a floor                  100.0                  0.0            0.0
One, t on 5 df                     84.2                   62.0           0.4
One, with gamma(2) random effects  99.4                   72.6           5.8
Two equal classes, 3 SD apart      90.0                   9.6            80.4
A fifth, 4 SD from the rest        100.0                  3.8            96.2
=================================  =====================  =============  ==========
