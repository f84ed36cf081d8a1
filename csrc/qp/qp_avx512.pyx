"""The QP solver, built for AVX-512."""

include "solver.pxi"
