================  ==========  ==========
Data              Subjects    Rejected
================  ==========  ==========
bcva              24          4.2 / 4.0
chickweight       24          3.2 / 3.2
crossover         22          5.8 / 6.1
dental            24          3.7 / 4.3
dental_missing    24          2.3 / 2.7
dietox            24          4.8 / 5.3
far_subject       12          0.1 / 0.3
fev               24          5.7 / 5.3
loblolly          14          4.4 / 4.6
ovary             11          5.6 / 6.5
oxboys            24          4.4 / 4.9
oxboys, by visit  24          5.0 / 5.1
sitka             24          3.8 / 4.6
================  ==========  ==========
