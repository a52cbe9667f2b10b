"""Arguments and data become a Design: the mean and the variation that are to be fitted."""
