"""Multiple models: a fixed-point iteration between the states and the models' weights."""
