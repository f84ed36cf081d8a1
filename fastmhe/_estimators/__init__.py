"""The estimators: they check arguments, own the memory and present results."""
