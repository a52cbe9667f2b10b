========================  ===========  ==========  =========
Data                      Curve        Rejected    No test
========================  ===========  ==========  =========
soybean, 16 subjects      logistic     1.7         0.0
chickweight, 16 subjects  logistic     3.0         0.0
loblolly, 14 subjects     bertalanffy  2.3         0.0
dietox, 16 subjects       gompertz     5.0         0.0
========================  ===========  ==========  =========
