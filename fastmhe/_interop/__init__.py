"""Other programs' ways in: log files, executors, Numba loops and python-control."""
