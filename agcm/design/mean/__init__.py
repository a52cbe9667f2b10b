"""The mean of a model: its columns of X with their profiles, and its rows for new data."""
