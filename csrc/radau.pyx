"""Stage functions that iterate on another one: Radau IIA, and the algebraic part of a DAE."""

cimport cython
from libc.math cimport NAN, fabs, fmax, isfinite, ldexp, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from fastmhe._codegen.layout import aligned_zeros, padded

ctypedef Py_ssize_t Int

include "implicit/newton.pxi"
include "implicit/wrapper.pxi"
include "implicit/collocation.pxi"
include "implicit/elimination.pxi"
