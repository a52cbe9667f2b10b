"""agcm's speed, as ratios to its peers in one run. Run ``python -m benchmarks`` in a clone."""
