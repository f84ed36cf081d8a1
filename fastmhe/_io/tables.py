"""Other libraries' tables, rows and columns, in one form. None of them is ever imported here."""

import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from fastmhe import _checks as checks
from fastmhe._checks import Array
from fastmhe._io import columns

_MOST_COLUMNS = 20_000


class Labelled(NamedTuple):
    """`entry(i)` is what stands under `labels[i]`: a table's column, or a row's value."""

    labels: list[Any]
    entry: Callable[[int], Any]

    def has_any(self, names: Sequence[str]) -> bool:
        return columns.has_any(self.labels, names)


def is_a(value: Any, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, k) for k in kinds))


def is_column(value: Any) -> bool:
    """A Series or the like, whose labels are those of its rows."""
    return is_a(value, "pandas", "Series") or (
        is_a(value, "xarray", "DataArray") and value.ndim == 1
    )


def _has_any(labels: Any, names: Sequence[str]) -> bool:
    """Whether an axis has some of `names`. That of time would take long to search."""
    if labels.dtype.kind not in "OUST" or len(labels) > _MOST_COLUMNS:
        return False
    return columns.has_any(np.asarray(labels).tolist(), names)


def labelled(value: Any, names: Sequence[str]) -> Labelled | None:
    """None if `value` has no labels. Of several axes, the one that has some of `names` counts."""
    if type(value) in (list, tuple):
        return _records(value, names)
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return Labelled(list(fields), lambda i: value[fields[i]])
    if isinstance(value, np.ndarray | float | int):
        return None
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return Labelled(list(value._fields), value.__getitem__)
    if is_a(value, "pandas", "Series"):
        return Labelled(list(value.index), value.to_numpy().__getitem__)
    if is_a(value, "pandas", "DataFrame"):
        on_side = not _has_any(value.columns, names) and _has_any(value.index, names)
        frame = value.T if on_side else value
        return Labelled(list(frame.columns), lambda i: frame.iloc[:, i])
    if is_a(value, "xarray", "DataArray"):
        return _data_array(value, names)
    if is_a(value, "xarray", "Dataset"):
        return _dataset(value, names)
    if is_a(value, "polars", "LazyFrame"):
        value = value.collect()
    if is_a(value, "polars", "Series") and hasattr(value.dtype, "fields"):
        value = value.struct.unnest()
    if is_a(value, "pyarrow", "Table", "RecordBatch"):
        return Labelled(value.schema.names, value.column)
    # polars and most other data frames have `columns`.
    if (keys := value if isinstance(value, Mapping) else getattr(value, "columns", None)) is None:
        return None
    labels = list(keys)
    return Labelled(labels, lambda i: value[labels[i]])


def _records(rows: Sequence[Any], names: Sequence[str]) -> Labelled | None:
    """A list of labelled rows. A row that lacks a label has no value there."""
    if not rows or type(rows[0]) in (list, tuple, float) or not (first := labelled(rows[0], names)):
        return None
    if not first.has_any(names) and not isinstance(rows[0], Mapping):
        return None
    records = []
    for row in rows:
        record = labelled(row, names) or Labelled(first.labels, row.__getitem__)
        records.append({label: record.entry(i) for i, label in enumerate(record.labels)})
    labels = list({label: None for record in records for label in record})
    return Labelled(labels, lambda i: [record.get(labels[i]) for record in records])


def _coordinates(array: Any, dimension: Any) -> list[Any]:
    """Those along one dimension, its own first."""
    along = [c for c in array.coords.values() if c.dims == (dimension,)]
    return sorted(along, key=lambda coordinate: coordinate.name != dimension)


def _data_array(array: Any, names: Sequence[str]) -> Labelled | None:
    def along(dimension: Any, labels: Any) -> Labelled:
        return Labelled(list(labels), lambda i: array.isel({dimension: i}))

    for dimension in reversed(array.dims):
        for coordinate in _coordinates(array, dimension):
            if _has_any(coordinate, names):
                return along(dimension, coordinate.values.tolist())
    if array.ndim != 2:
        return None
    timed = [columns.names_time(d) or array[d].dtype.kind in "mM" for d in array.dims]
    dimension = array.dims[timed != [False, True]]
    return along(dimension, array[dimension].values.tolist())


def _dataset(dataset: Any, names: Sequence[str]) -> Labelled:
    """A variable may be one channel, or hold several along a dimension."""
    labels: list[Any] = []
    entries: list[Any] = []
    for label, variable in dataset.data_vars.items():
        inner = _data_array(variable, names)
        if inner and inner.has_any(names):
            labels += [(label, channel) for channel in inner.labels]
            entries += map(inner.entry, range(len(inner.labels)))
        else:
            labels.append(label)
            entries.append(variable)
    return Labelled(labels, entries.__getitem__)


def indexes(column: Any) -> list[Any]:
    """Each pandas Index that labels the rows of `column`, the main one first."""
    if is_a(column, "pandas", "Series"):
        found = [column.index]
    elif is_column(column):
        along = {c.name: c.variable.to_index() for c in _coordinates(column, column.dims[0])}
        found = [x if x.nlevels > 1 else x.rename(name) for name, x in along.items()]
    else:
        return []
    if found and found[0].nlevels > 1:
        found += map(found[0].get_level_values, range(found[0].nlevels))
    return found


def values(column: Any) -> np.ndarray:
    """A column or a single value in NumPy's types. Zoned date-times may come as UTC."""
    if is_a(column, "xarray", "DataArray") and not isinstance(column.dtype, np.dtype):
        column = column.variable.to_index() if column.ndim == 1 else column
    if is_a(column, "pandas", "Series", "Index"):
        pandas = sys.modules["pandas"]
        if isinstance(column.dtype, pandas.PeriodDtype):
            column = column.array.to_timestamp()
        if column.dtype.kind == "M":
            moments = pandas.DatetimeIndex(pandas.to_datetime(column, utc=True))
            return moments.tz_localize(None).values
        if column.dtype.kind in "fiub" and column.hasnans:
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        return column.to_numpy()
    if is_a(column, "pyarrow", "Scalar"):
        column = column.as_py()
    return np.asanyarray(column)


def head(column: Any, rows: int) -> np.ndarray:
    """The first few values of a column of `rows` values. Empty if `column` is none."""
    with suppress(TypeError, ValueError, KeyError):
        if (
            len(column) == rows
            and (first := values(getattr(column, "iloc", column)[:100])).ndim == 1
        ):
            return first
    return np.empty(0)


def _is_missing(item: Any) -> bool:
    return item is None or item is getattr(sys.modules.get("pandas"), "NA", None)


def floats(column: Any, name: str, label: Any) -> Array:
    """Each library's own missing value becomes NaN."""
    array = values(column)
    if array.dtype.kind == "O":
        items = [np.nan if _is_missing(item) else item for item in array.flat]
        if all(isinstance(item, numbers.Real | Decimal | np.bool_) for item in items):
            return np.array(items, np.float64).reshape(array.shape)
    elif array.dtype.kind in "fiub":
        return checks.real_array(array, name)
    odd = next((i for i in array.flat if not _is_missing(i) and not isinstance(i, float)), array)
    kind = "str" if isinstance(odd, str) else type(odd).__name__
    raise TypeError(f"{name} must hold real numbers, but its column {label!r} holds {kind}.")
