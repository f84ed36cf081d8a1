"""What is built on top of the estimators: log files, tuning, many runs, other libraries."""
