"""What can be asked of a curve. Each answer is a value with its gradient."""
