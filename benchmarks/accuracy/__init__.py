"""How near each estimator comes to the truth. docs/accuracy.md has the results."""
