"""Estimators as stand-alone C and as FMI units, generated from the solver that Python runs."""
