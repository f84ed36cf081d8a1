"""Gauss-Newton SQP with multiple shooting, for any `Nlp`."""
