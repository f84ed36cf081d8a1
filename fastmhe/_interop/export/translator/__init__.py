"""The solver's Numba and Cython sources to C99, specialised to one estimator's memory.

What cannot change for that estimator becomes a constant, and code that it cannot reach is left out.
"""
