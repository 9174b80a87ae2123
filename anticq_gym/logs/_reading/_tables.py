"""The columns of a data frame, a mapping, a list of records or an array of actions."""

from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np

from anticq_gym._support._checks import brief

_DATES = ("date", "datetime", "datetime64", "period")


def columns_of(table: Any, action_name: str) -> tuple[list[Any], list[Any]]:
    """Return the names of the columns, and their cells. A missing cell is None, however its library marks it."""
    named = _named_columns(list(table) if isinstance(table, Iterator) else table, action_name)
    columns = [_cells(column) for _, column in named]
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        forms = "a path, a data frame, a mapping of columns of one length, a list of records, or one array of actions"
        raise ValueError(f"give {forms}; got {brief(table)}")
    return [name for name, _ in named], columns


def _named_columns(table: Any, action_name: str) -> list[tuple[Any, Any]]:
    for method in ("collect", "compute"):
        if hasattr(type(table), method):
            raise ValueError(f"it is a {type(table).__name__}, whose rows are not in memory; pass its .{method}()")
    if hasattr(table, "iloc"):  # The levels of a pandas index are columns too, if they have names or hold dates.
        own = list(table.items()) if hasattr(table, "columns") else [(action_name, table)]
        for level in map(table.index.get_level_values, reversed(range(table.index.nlevels))):
            name = level.name or ("date" if level.inferred_type in _DATES else None)
            if name and name not in dict(own):
                own.insert(0, (name, level))
        if table.index.nlevels > 1 and table.index.names[0] is None:  # As `pandas.concat(frames, keys=...)` leaves it.
            own.insert(0, ("group", table.index.get_level_values(0)))
        return own
    if isinstance(table, list | tuple) and table:
        records = [record._asdict() if hasattr(record, "_asdict") else record for record in table]
        if all(isinstance(record, Mapping) for record in records):
            keys = dict.fromkeys(key for record in records for key in record)
            table = {key: [record.get(key) for record in records] for key in keys}
    names = getattr(table, "column_names", None) or getattr(getattr(table, "dtype", None), "names", None)
    names = table if isinstance(table, Mapping) else names or getattr(table, "columns", None)
    return [(action_name, table)] if names is None else [(name, table[name]) for name in names]


def _cells(column: Any) -> Any:
    is_mixed = isinstance(column, list | tuple) and (len(types := set(map(type, column))) > 1 or types & {list, tuple})
    values = np.fromiter(column, object) if is_mixed else np.asarray(column)  # NumPy would make one text of 1 and "1".
    if values.dtype.kind == "M":
        rounded = values.astype("datetime64[us]")  # Python's own dates go no finer. Finer ones are kept as text.
        values = (rounded if np.array_equal(rounded, values, equal_nan=True) else values.astype(str)).astype(object)
    elif values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8")
    if np.ma.is_masked(column):
        values = np.where(np.ma.getmaskarray(column), None, values)  # type: ignore[call-overload]
    return np.fromiter(map(_cell, values), object) if values.dtype.kind == "O" and values.ndim == 1 else values


def _cell(cell: Any) -> Any:
    if type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant"):  # These cannot even be compared.
        return None
    return str(cell) if isinstance(cell, list | Mapping | Set | np.ndarray) else cell
