"""From a data frame, a mapping of columns, a list of records or an array of actions to a block of cells."""

import datetime
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from anticq_gym._support._checks import brief
from anticq_gym.logs._reading._notes import Block


def read_table(table: Any, action_name: str) -> tuple[list[Any], Block]:
    """Return the names of the columns, and the cells. A missing cell is None, however its library marks it."""
    for method in ("collect", "compute"):
        if callable(getattr(type(table), method, None)):
            raise ValueError(f"it is a {type(table).__name__}, whose rows are not in memory; pass its .{method}()")
    named = _named_columns(list(table) if isinstance(table, Iterator) else table, action_name)
    columns = [_cells(column) for _, column in named]
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        raise ValueError(
            "give a path, a data frame, a mapping of columns of one length, a list of records, or one array of "
            f"actions; got {brief(table)}"
        )
    return [name for name, _ in named], Block(columns, np.arange(1, len(columns[0]) + 1))


def _named_columns(table: Any, action_name: str) -> list[tuple[Any, Any]]:
    if isinstance(table, Mapping):
        return list(table.items())
    if hasattr(table, "iloc"):
        own = list(table.items()) if hasattr(table, "columns") else [(action_name, table)]
        return [*_index_columns(table.index, [name for name, _ in own]), *own]
    if isinstance(table, list | tuple) and table:
        records = [record._asdict() if hasattr(record, "_asdict") else record for record in table]
        if all(isinstance(record, Mapping) for record in records):
            keys = dict.fromkeys(key for record in records for key in record)
            return [(key, [record.get(key) for record in records]) for key in keys]
    names = getattr(table, "column_names", None) or getattr(getattr(table, "dtype", None), "names", None)
    names = getattr(table, "columns", None) if names is None else names
    return [(action_name, table)] if names is None else [(name, table[name]) for name in names]


def _index_columns(index: Any, taken: Sequence[Any]) -> list[tuple[Any, Any]]:
    """The levels of a pandas index that hold data: those with a name, and dates."""
    columns = []
    for level, name in enumerate(index.names):
        values = index.get_level_values(level)
        if name is None and len(values) and isinstance(values[0], datetime.date):
            name = "date"
        if name is None and level == 0 and index.nlevels > 1:
            name = "group"  # As `pandas.concat(frames, keys=...)` leaves it. The note on episodes then points to it.
        if name is not None and name not in taken:
            columns.append((name, values))
    return columns


def _cells(column: Any) -> Any:
    if isinstance(column, list | tuple) and len(set(map(type, column))) > 1:
        values = np.fromiter(column, object, len(column))  # NumPy would turn 1 and "1" into the same text.
    else:
        try:
            values = np.asarray(column)
        except ValueError:  # Cells that are lists of different lengths.
            values = np.fromiter(column, object, len(column))
    if values.dtype.kind == "M":
        rounded = values.astype("datetime64[us]")  # Python's own dates go no finer. Finer ones are kept as text.
        values = (rounded if np.array_equal(rounded, values, equal_nan=True) else values.astype(str)).astype(object)
    elif values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8")
    if np.ma.is_masked(column):
        values = np.where(np.ma.getmaskarray(column), None, values)  # type: ignore[call-overload]
    if values.dtype.kind == "O" and values.ndim == 1:
        return np.fromiter(map(_cell, values), object, len(values))
    return values


def _cell(cell: Any) -> Any:
    if type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant"):  # These cannot even be compared.
        return None
    return str(cell) if isinstance(cell, list | Mapping | Set | np.ndarray) else cell
