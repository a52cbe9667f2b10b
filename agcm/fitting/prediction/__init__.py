"""Predictions for new rows, forecasts, and simulated responses."""
