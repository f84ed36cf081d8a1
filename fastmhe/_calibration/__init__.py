"""Fitting the settings of an estimator to logs."""
