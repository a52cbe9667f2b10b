"""From the user's options to a Fit: the defaults, and the doubts that a fit raises."""
