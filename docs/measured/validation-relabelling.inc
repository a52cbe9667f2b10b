A cell has 3 splits. Over 86 cells, the default rejects at most 33.3%, and at most 7.5% in 79 of
them. Kenward–Roger rejects up to 100%. In those cells 0.0% of the splits have no test. In 10 other
cells most have none, because the visits do not allow that degree or the subjects are too few to
test every visit.

================  =======  =========  =====================  ===============  =========
Data              Cells    Default    at                     Kenward–Roger    No test
================  =======  =========  =====================  ===============  =========
bcva              8        0.0        12 subjects, degree 1  33.3             0.0
chickweight       7        33.3       12 subjects, degree 1  100.0            0.0
crossover         4        0.0        12 subjects, degree 1  0.0              0.0
dental            8        0.0        12 subjects, degree 1  0.0              0.0
dental_missing    8        33.3       24 subjects, degree 2  33.3             0.0
dietox            7        0.0        12 subjects, degree 1  33.3             0.0
far_subject       3        0.0        12 subjects, degree 1  0.0              0.0
fev               8        33.3       12 subjects, degree 1  33.3             0.0
loblolly          8        0.0        12 subjects, degree 1  0.0              0.0
ovary             3        0.0        11 subjects, degree 1  0.0              0.0
oxboys            6        33.3       12 subjects, degree 3  33.3             0.0
oxboys, by visit  8        0.0        12 subjects, degree 1  33.3             0.0
sitka             8        0.0        12 subjects, degree 1  0.0              0.0
================  =======  =========  =====================  ===============  =========
