"""Arrival costs: the prior of the next window. Each is one file with an `update`."""
