========================  ===========  ==========  =========
Data                      Curve        Rejected    No test
========================  ===========  ==========  =========
soybean, 16 subjects      logistic     0.7         0.0
chickweight, 16 subjects  logistic     1.8         7.0
loblolly, 14 subjects     bertalanffy  2.0         0.0
dietox, 16 subjects       gompertz     8.5         6.3
========================  ===========  ==========  =========
