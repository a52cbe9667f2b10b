================  =========  ==========
Data              Degree     Rejected
================  =========  ==========
bcva              saturated  3.2 / 4.2
chickweight       saturated  4.0 / 3.7
crossover         saturated  3.5 / 4.1
dental            saturated  4.1 / 3.8
dental_missing    saturated  4.8 / 4.7
dietox            saturated  3.5 / 4.2
far_subject       3          4.4 / 4.3
fev               saturated  4.6 / 4.2
loblolly          saturated  4.1 / 4.1
ovary             3          3.9 / 4.5
oxboys            saturated  4.7 / 4.7
oxboys, by visit  saturated  4.5 / 3.8
sitka             saturated  4.0 / 4.2
================  =========  ==========
