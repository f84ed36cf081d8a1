"""The QP solver, built for any CPU."""

include "solver.pxi"
