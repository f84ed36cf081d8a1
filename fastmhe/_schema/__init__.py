"""Every struct, enumeration, calling convention and tolerance of the compiled code, declared once.

Python and Numba read these modules, and setup.py generates Cython's declarations from them. So a
change here needs a new build.
"""
