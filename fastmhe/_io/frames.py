"""A model's channels, picked by name from a table or from one of its rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastmhe._io import columns, tables
from fastmhe._io.tables import Labelled

IN_ORDER = "Name them all as the model does, or give a plain array in the model's order."


class Frame(NamedTuple):
    """The channels' values, the labels of the rows, and the columns that are left over."""

    values: Any
    indexes: Sequence[Any] = ()
    spare: Labelled | None = None


def _table(value: Any, names: Sequence[str]) -> Labelled | None:
    return None if tables.is_column(value) else tables.labelled(value, names)


def has_columns(value: Any, names: Sequence[str]) -> bool:
    table = _table(value, names)
    return table is not None and table.has_any(names)


def by_name(table: Labelled, names: Sequence[str]) -> bool:
    """x1, x2 beside the default names x0, x1 are another way to count, and no match."""
    counted = [f"{name[0]}{i}" for i, name in enumerate(names)]
    from_one = [f"{name[0]}{i + 1}" for i, name in enumerate(names)]
    return table.has_any(names) and (list(names), table.labels) != (counted, from_one)


def _in_order(value: Any, table: Labelled, size: int, named: bool) -> list[int] | None:
    """The columns of a table that has none of the names, or None if it should have them."""
    places = list(range(len(table.labels)))
    if len(places) > size:
        places = [i for i in places if not columns.names_time(table.labels[i])]
    has_words = any(isinstance(label, str) for label in table.labels)
    # The other libraries' tables also serve as plain arrays, whatever their labels.
    is_array = hasattr(value, "shape") and not tables.is_a(value, "pandas", "DataFrame")
    is_array = is_array and not isinstance(value, np.ndarray)
    return places if is_array or not (named and has_words) or len(places) == size == 1 else None


def frame(
    value: Any, name: str, names: Sequence[str], named: bool, others: Sequence[str] = ()
) -> Frame:
    """A table's columns in the order of `names`. It also holds the channels `others`."""
    table = _table(value, names)
    if table is None:
        if tables.is_column(value) or tables.is_a(value, "polars", "Series"):
            return Frame(tables.floats(value, name, value.name), tables.indexes(value))
        return Frame(value)
    places = None if by_name(table, names) else _in_order(value, table, len(names), named)
    taken = places or []
    if places is None:
        remedy = f"Rename them, or pass a plain array, as {name}.to_numpy(), to take them in order."
        present = columns.present(others, table.labels)
        taken = columns.positions([*names, *present], table.labels, name, remedy)
        places = taken[: len(names)]
    picked = [table.entry(i) for i in places]
    floats = [tables.floats(c, name, table.labels[i]) for c, i in zip(picked, places, strict=True)]
    found = [own for column in picked if (own := tables.indexes(column))]
    if any(column.ndim != 1 or len(column) != len(floats[0]) for column in floats):
        shapes = {table.labels[i]: column.shape for i, column in zip(places, floats, strict=True)}
        raise ValueError(f"{name} has columns of the shapes {shapes}. Give one value per sample.")
    if not all(own[0].equals(found[0][0]) for own in found):
        raise ValueError(f"The columns of {name} have different indexes. Align them.")
    rest = [i for i in range(len(table.labels)) if i not in taken]
    spare = Labelled([table.labels[i] for i in rest], lambda i: table.entry(rest[i]))
    rows = len(table.entry(0)) if table.labels else len(value)
    array = np.column_stack(floats) if floats else np.empty((rows, 0))
    return Frame(array, found[0] if found else (), spare)


def goes_by_name(value: Any, labelled: Labelled, names: Sequence[str]) -> bool:
    """Labels that match no name go by position, except in a mapping, which promises no order."""
    return by_name(labelled, names) or isinstance(value, Mapping | np.void)


def sample(value: Any, names: Sequence[str], name: str) -> Any:
    """One value for each of `names`, from a labelled row. Anything else passes through."""
    row = tables.labelled(value, names)
    if row is None or not goes_by_name(value, row, names):
        return value
    places = columns.positions(names, row.labels, name, IN_ORDER, "entry")
    entries = [tables.floats(row.entry(i), name, row.labels[i]) for i in places]
    if any(entry.size != 1 for entry in entries):
        raise ValueError(f"{name} must have exactly one value for each of {list(names)}.")
    return np.array([entry.item() for entry in entries])
