"""Studies that have not been run yet: samples, power, and the choice of model."""
