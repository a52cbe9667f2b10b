"""The likelihood's engine, which sees only a WorkingModel, and the two-stage estimator."""
