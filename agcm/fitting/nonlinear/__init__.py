"""What a fit of nonlinear curves needs beyond the engine."""
