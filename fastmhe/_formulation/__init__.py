"""What the user states, checked: covariances, bounds, losses, constraints and parameters."""
