"""The memory of the gate and of the restarts."""

import math
from dataclasses import replace
from itertools import count, islice

import numpy as np

from fastmhe._codegen.layout import aligned_zeros as zeros
from fastmhe._codegen.layout import padded
from fastmhe._estimators.memory.window import new_iterate
from fastmhe._formulation.specification import Specification
from fastmhe._schema.estimator import Estimator, Gate, Restarts
from fastmhe._schema.tolerances import PATIENCE

# Starts only have to be ranked.
_SEARCH_TOL, _SEARCH_ITERATIONS = 1e-2, 40


def new_gate(spec: Specification) -> Gate:
    if spec.gate is None:
        return Gate()
    n, ld, nx, ny = spec.n, padded(spec.n), spec.model.nx, spec.model.ny
    return Gate(
        width=spec.gate,
        **{name: np.zeros((n, n)) for name in ("estimated", "covariance")},
        **{name: np.zeros(ny, np.int64) for name in ("strikes", "first_gated", "last_passed")},
        **{name: zeros((n, ld)) for name in ("A", "product")},
        trusted=zeros((ld,)),
        C=zeros((ny, ld)),
        y=np.zeros(ny),
        basis=np.zeros((nx + 1, nx)),
    )


def search_span(spec: Specification) -> int:
    return max(2 * PATIENCE, spec.n + PATIENCE, 2 * (spec.horizon or 0) + 2)


def search_spec(spec: Specification) -> Specification:
    plain = replace(spec, horizon=None, homotopy=None, rti=False, point="mode", gate=None)
    return replace(plain, restarts=0, tol=_SEARCH_TOL, max_iter=_SEARCH_ITERATIONS)


def new_restarts(spec: Specification, search: Estimator) -> Restarts:
    # The roots of primes share no rational relation, so the starts never fall on a lattice.
    primes = (k for k in count(2) if all(k % d for d in range(2, math.isqrt(k) + 1)))
    return Restarts(
        count=spec.restarts,
        span=search_span(spec),
        keeps_root=spec.arrival not in ("smoothing", "filtering") and spec.horizon is not None,
        **{name: getattr(search, name) for name in ("window", "iterate", "solver", "recovery")},
        increments=np.sqrt(list(islice(primes, spec.n))) % 1,
        deviation=np.zeros(spec.n),
        best=new_iterate(search.window.plant.G, len(search.window.y)),
        covariance=np.zeros((spec.n, spec.n)),
    )
