"""The reference grid: the rows of X at which curves are reported."""
