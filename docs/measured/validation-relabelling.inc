A cell has 1,000 splits. Over 88 cells, the default rejects at most 6.7%, and at most 7.5% in 88 of
them. Kenward–Roger rejects up to 46%. In those cells 0.7% of the splits have no test. In 8 other
cells most have none, because the visits do not allow that degree or the subjects are too few to
test every visit.

================  =======  =========  =====================  ===============  =========
Data              Cells    Default    at                     Kenward–Roger    No test
================  =======  =========  =====================  ===============  =========
bcva              8        4.6        24 subjects, degree 1  7.8              4.7
chickweight       7        5.6        12 subjects, degree 3  46.1             0.0
crossover         4        6.1        22 subjects, degree 1  6.1              0.0
dental            8        5.4        12 subjects, degree 1  7.7              0.0
dental_missing    8        5.3        12 subjects, degree 2  5.6              2.5
dietox            7        4.8        12 subjects, degree 3  24.0             0.0
far_subject       3        3.9        12 subjects, degree 2  4.6              0.0
fev               8        6.3        24 subjects, degree 2  6.7              0.6
loblolly          8        6.1        12 subjects, degree 3  4.2              0.0
ovary             3        6.7        11 subjects, degree 2  38.3             0.0
oxboys            8        5.9        12 subjects, degree 3  21.2             0.1
oxboys, by visit  8        6.0        12 subjects, degree 3  31.9             0.0
sitka             8        4.9        12 subjects, degree 1  5.8              0.0
================  =======  =========  =====================  ===============  =========
