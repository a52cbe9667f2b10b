================  ==========  ==========
Data              Subjects    Rejected
================  ==========  ==========
bcva              24          4.7 / 4.4
chickweight       24          4.2 / 4.2
crossover         22          5.8 / 6.1
dental            24          3.7 / 4.3
dental_missing    24          2.6 / 2.6
dietox            24          4.3 / 4.0
far_subject       12          0.1 / 0.3
fev               24          5.6 / 5.2
loblolly          14          3.5 / 4.6
ovary             11          5.6 / 6.5
oxboys            24          4.4 / 4.9
oxboys, by visit  24          4.0 / 4.9
sitka             24          4.6 / 4.7
================  ==========  ==========
