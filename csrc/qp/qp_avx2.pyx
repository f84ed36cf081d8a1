"""The QP solver, built for AVX2 with FMA."""

include "solver.pxi"
