# The whole QP solver, from the bottom up. Each qp_*.pyx builds it for one instruction set.

from libc.math cimport INFINITY, copysign, fabs, isfinite, isinf, sqrt  # no-cython-lint
from libc.string cimport memcpy, memset  # no-cython-lint

include "kernels.pxi"
include "problem.pxi"
include "noise.pxi"
include "downdates.pxi"
include "covariance_form.pxi"
include "information_form.pxi"
include "reflections.pxi"
include "root_form.pxi"
include "riccati.pxi"
include "active_set.pxi"
include "barrier.pxi"
include "interior_point.pxi"
include "strategy.pxi"
include "cost.pxi"
include "uncertainty.pxi"
include "next_prior.pxi"
include "memory.pxi"
