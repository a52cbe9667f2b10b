A cell has 1,000 splits. Over 88 cells, the default rejects at most 7.1%, and at most 7.5% in 88 of
them. Kenward–Roger rejects up to 46%. In those cells 0.1% of the splits have no test. In 8 other
cells most have none, because the visits do not allow that degree or the subjects are too few to
test every visit.

================  =======  =========  =============================  ===============  =========
Data              Cells    Default    at                             Kenward–Roger    No test
================  =======  =========  =============================  ===============  =========
bcva              8        5.1        24 subjects, degree 1          8.3              0.2
chickweight       7        5.6        12 subjects, degree 3          46.1             0.0
crossover         4        6.1        22 subjects, degree 1          6.1              0.0
dental            8        6.3        12 subjects, degree 1          7.7              0.0
dental_missing    8        5.5        24 subjects, degree 1          5.6              0.9
dietox            7        5.3        24 subjects, degree 2          24.0             0.0
far_subject       3        3.9        12 subjects, degree 2          6.4              0.0
fev               8        6.8        24 subjects, degree 2          7.9              0.1
loblolly          8        5.5        12 subjects, degree 2          4.2              0.0
ovary             3        6.7        11 subjects, degree 2          38.3             0.0
oxboys            8        7.1        12 subjects, degree saturated  21.2             0.0
oxboys, by visit  8        5.6        12 subjects, degree 2          31.9             0.0
sitka             8        4.9        12 subjects, degree 3          5.8              0.0
================  =======  =========  =============================  ===============  =========
