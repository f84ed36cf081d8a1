"""What the graph's operations on arrays mean, in NumPy.

An array is flat. It is a constant, whose number is the bytes of its doubles, or an operation's
result. Its entries lie along the first axis here, and any other axes are for many points at once.
"""

from typing import Any

import numpy as np

from fastmhe._checks import Array

# A product stays whole from this many nonzero terms on, if they are this share of all terms.
# Past the second count, the time to compile them one by one outweighs that spent on zeros.
_DENSE = ((100, 0.25), (4000, 0.05))


def is_dense(terms: int, size: int) -> bool:
    return any(terms >= least and terms >= share * size for least, share in _DENSE)


def array(*entries: Any) -> Array:
    joined = np.empty((len(entries), *np.broadcast_shapes(*set(map(np.shape, entries)))))
    for i, item in enumerate(entries):
        joined[i] = item
    return joined


def entry(values: Array, index: Any) -> Any:
    """The index is truncated, and kept inside the array. NaN counts as 0."""
    place = np.fmin(np.fmax(index, 0), len(values) - 1).astype(int)
    if values.ndim == 1 or not place.ndim:
        return values[place]
    return values[(place, *np.indices(values.shape[1:], sparse=True))]


def product(matrix: Array, vector: Array) -> Array:
    """The matrix is stored row by row."""
    return np.einsum("ij...,j...->i...", matrix.reshape(-1, len(vector), *matrix.shape[1:]), vector)
