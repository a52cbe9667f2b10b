"""One design with many outcomes: fitting them together, and stacking their answers."""
