"""Logs, labels, times, figures and reports, as plain data. Nothing here knows an estimator."""
