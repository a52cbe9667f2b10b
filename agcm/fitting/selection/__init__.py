"""AIC tables, the search for degrees, and comparing fits."""
