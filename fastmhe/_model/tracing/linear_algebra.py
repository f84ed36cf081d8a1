"""Products, and the functions of np.linalg, written without branches."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmhe._model.array_nodes import is_dense
from fastmhe._model.graph import ZERO
from fastmhe._model.tracing.arrays import (
    FUNCTION_RULES,
    each,
    has_symbols,
    numeric,
    numpy_code,
    objects,
    symbol_array,
    traced,
)
from fastmhe._model.tracing.lookup import array_node
from fastmhe._model.tracing.recording import NEGATIVE_ZERO, Recording, Untraceable
from fastmhe._model.tracing.symbols import TRUTH, Symbol, choose, graph_of, node_of, value_of

_MATRIX_TIMES_VECTOR = re.compile(r"(\w\w?),(\w\w?)(?:->(\w))?")


def _operand(value: Any) -> np.ndarray:
    """An array of numbers if it can be, and else one of symbols."""
    return symbol_array(value) if has_symbols(value) else np.asarray(numeric(value))


def _matmul(a: Any, b: Any) -> Any:
    a, b = _operand(a), _operand(b)
    if not (a.ndim and b.ndim and a.shape[-1] == b.shape[max(b.ndim - 2, 0)]):
        raise ValueError(f"The shapes {a.shape} and {b.shape} do not fit in a product.")
    if max(a.ndim, b.ndim) > 2 or not (_holds_floats(a) or _holds_floats(b)):
        return np.matmul(objects(a), objects(b))
    graph = graph_of(itertools.chain(*(side.flat for side in (a, b) if side.dtype.hasobject)))
    rows, columns = a.reshape(-1, a.shape[-1]), b.reshape(len(b), -1).T
    nodes = _dense_products(graph, rows, columns) or _sums_of_products(graph, rows, columns)
    product = np.fromiter((value_of(graph, node) for node in nodes), object)
    return product.reshape(a.shape[:-1] + b.shape[1:])


def _holds_floats(array: np.ndarray) -> bool:
    return getattr(array, "holds", array.dtype).kind == "f"


def _dense_products(graph: Recording, rows: np.ndarray, columns: np.ndarray) -> list[int] | None:
    """The larger side as a matrix times each of the other's vectors, if that is worth a loop."""
    by_rows = len(rows) >= len(columns)
    matrix, vectors = (rows, columns) if by_rows else (columns, rows)
    if not is_dense(matrix.size, matrix.size):
        return None
    terms = matrix
    if matrix.dtype.hasobject:
        terms = np.reshape([not _is_zero(item) for item in objects(matrix).flat], matrix.shape)
    # What only zeros multiply is left out, and may be NaN.
    read, written = terms.any(axis=0), terms.any(axis=1)
    if not is_dense(int(np.count_nonzero(terms)), read.sum() * written.sum()):
        return None
    whole = array_node(graph, matrix[written][:, read])
    nodes = np.full((len(vectors), len(matrix)), ZERO)
    for result, vector in zip(nodes, vectors, strict=True):
        product = graph.product(whole, array_node(graph, vector[read]))
        result[written] = [graph.at(product, i) for i in range(graph.length(product))]
    return (nodes.T if by_rows else nodes).ravel().tolist()


def _sums_of_products(graph: Recording, rows: np.ndarray, columns: np.ndarray) -> Iterator[int]:
    add, mul, vectors = graph.add, graph.mul, []
    for i, row in enumerate(rows):
        factors = [
            (k, node_of(graph, item)) for k, item in enumerate(row.tolist()) if not _is_zero(item)
        ]
        for j in range(len(columns)):
            if not i:
                vectors.append([node_of(graph, item) for item in columns[j].tolist()])
            total, vector = NEGATIVE_ZERO, vectors[j]
            for k, factor in factors:
                if (term := mul(factor, vector[k])) != ZERO:
                    total = add(total, term)
            yield add(total, ZERO)  # NumPy's sum starts from 0, and so is never -0


def _dot(a: Any, b: Any, out: Any = None) -> Any:
    if out is None and {np.ndim(a), np.ndim(b)} <= {1, 2}:
        return _matmul(a, b)
    return numpy_code(np.dot, a, b, out)


def _as_product(subscripts: Any, *arrays: Any) -> tuple[Any, Any] | None:
    """The factors, if np.einsum is asked for a matrix times a vector."""
    found = isinstance(subscripts, str) and _MATRIX_TIMES_VECTOR.fullmatch(
        subscripts.replace(" ", "")
    )
    if not found:
        return None
    pairs = zip(found.groups()[:2], map(_operand, arrays), strict=True)
    (summed, vector), (axes, matrix) = sorted(pairs, key=lambda pair: len(pair[0]))
    if len(axes) != 2 or len(summed) != 1 or axes.replace(summed, "", 1) in (axes, summed):
        return None
    matrix = matrix if axes[1] == summed else matrix.T
    fits = matrix.ndim == 2 and matrix.shape[1:] == vector.shape
    return (matrix, vector) if fits and found[3] in (None, axes.replace(summed, "")) else None


def _einsum(*operands: Any, **options: Any) -> Any:
    if not options and (pair := _as_product(*operands)):
        return _matmul(*pair)
    result = traced(numpy_code(np.einsum, *operands, **options))
    arrays = [item for item in operands if not isinstance(item, str)]
    return result != 0 if all(getattr(a, "holds", None) is TRUTH for a in arrays) else result


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = 1.0 * traced(np.atleast_1d(objects(x)))
    along = {"axis": axis, "keepdims": keepdims}
    of_matrix = x.ndim > 1 if axis is None else np.size(axis) > 1
    if ord in (None, "fro") or (ord == 2 and not of_matrix):
        return np.sqrt((x * x).sum(**along))
    if of_matrix:
        raise Untraceable(f"np.linalg.norm of a matrix with ord={ord!r} is not supported")
    if ord == 0:
        return 1.0 * (x != 0).sum(**along)
    if abs(ord) == np.inf:
        return abs(x).max(**along) if ord > 0 else abs(x).min(**along)
    return (abs(x) ** ord).sum(**along) ** (1 / ord)


def _cross(a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (np.moveaxis(objects(vectors), axis, 0) for vectors in (a, b))
    if len(a) != len(b) or len(a) not in (2, 3):
        raise ValueError(f"np.cross got vectors of the lengths {len(a)} and {len(b)}.")
    if len(a) == 2:
        return a[0] * b[1] - a[1] * b[0]
    terms = [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]
    return np.moveaxis(objects(terms), 0, axis)


def _square_matrix(a: Any) -> np.ndarray:
    a = objects(a)
    if a.ndim != 2 or a.shape[0] != a.shape[1]:
        raise ValueError(f"np.linalg needs one square matrix, not the shape {a.shape}.")
    return a


def _is_zero(item: Any) -> bool:
    return not isinstance(item, Symbol) and item == 0


def _triangular(matrix: np.ndarray) -> tuple[list[Any], Any]:
    """The rows after Gaussian elimination with partial pivoting, and the permutation's sign."""
    rows, sign = [traced(row.copy()) for row in matrix], 1.0
    for k in range(len(rows)):
        below = [i for i in range(k + 1, len(rows)) if not _is_zero(rows[i][k])]
        for i in below:
            swap = _is_zero(rows[k][k]) or abs(rows[i][k]) > abs(rows[k][k])
            rows[k], rows[i] = (
                each(choose, swap, rows[i], rows[k]),
                each(choose, swap, rows[k], rows[i]),
            )
            sign = choose(swap, -sign, sign)
        for i in below:
            rows[i][k + 1 :] -= rows[i][k] / rows[k][k] * rows[k][k + 1 :]
            rows[i][k] = 0.0
    return rows, sign


def _solve(a: Any, b: Any) -> Any:
    a, b = _square_matrix(a), objects(b)
    size = len(a)
    if b.ndim not in (1, 2) or len(b) != size:
        raise ValueError(f"np.linalg.solve got the shapes {a.shape} and {b.shape}.")
    rows, _ = _triangular(np.column_stack([a, b]))
    solution = np.empty((size, b.size // size), object)
    for k in reversed(range(size)):
        rest = sum(rows[k][j] * traced(solution[j]) for j in range(k + 1, size))
        solution[k] = (rows[k][size:] - rest) / rows[k][k]
    return solution.reshape(b.shape)


def _det(a: Any) -> Any:
    a = _square_matrix(a)
    if len(a) == 1:
        return a[0, 0]
    if len(a) <= 4:  # by minors, which also holds for a singular matrix
        return sum((-1) ** j * a[0, j] * _det(np.delete(a[1:], j, 1)) for j in range(len(a)))
    rows, product = _triangular(a)
    for k, row in enumerate(rows):
        product = choose(product == 0, 0.0, product * row[k])
    return product


def _cholesky(a: Any) -> Any:
    a = _square_matrix(a)
    factor = traced(np.zeros(a.shape))
    for j in range(len(a)):
        column = a[j:, j] - factor[j:, :j] @ factor[j, :j]
        factor[j:, j] = column / np.sqrt(column[0])
    return factor


def register() -> None:
    FUNCTION_RULES.update(
        {
            np.matmul: _matmul,
            np.dot: _dot,
            np.einsum: _einsum,
            np.cross: _cross,
            np.linalg.norm: _norm,
            np.linalg.solve: _solve,
            np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
            np.linalg.det: _det,
            np.linalg.cholesky: _cholesky,
        }
    )
    if hasattr(np, "vecdot"):
        FUNCTION_RULES[np.vecdot] = lambda a, b, axis=-1: np.sum(each(np.multiply, a, b), axis)
