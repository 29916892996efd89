"""Which columns of a snapshot are positions, flags and fields."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bspod_dask.errors import RecordError
from bspod_dask.io.names import FLAG_NAME, POSITIONS, VELOCITIES, default_fields
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.snapshots.snapshot import Snapshot
from bspod_dask.io.text.columns import COUNTER_NAME, DATE_NAME, KEY_NAME, NAME_THEM, clock_unit, place
from bspod_dask.io.text.dialects import FLAG_RULES, FLUENT, Dialect

Columns = Mapping[str, np.ndarray]

_GEOMETRY = re.compile(
    r"(?-i:r)|radius|distance|arc_?length|(face.|cell.)?(area|volume)|(area|normals?)[_:][xyz012]", re.I
)


def to_snapshot(columns: Columns, units: Mapping[str, str], dialect: Dialect, path: str) -> Snapshot:
    """The columns of one time, with NaN for the vectors that they mark as bad."""
    left_out = {name: "its cells are not numbers" for name, own in columns.items() if own.dtype == object}
    for name in left_out:
        if FLAG_NAME.fullmatch(name) or name.lower() in FLAG_RULES:
            raise RecordError(
                f"The column {name!r} of {path} has {columns[name][0]!r}, which is not a plain number, so "
                "the bad vectors are not known. Write 0 for good and 1 for bad, and call it mask."
            )
    values = {name: own for name, own in columns.items() if name not in left_out}
    places = {name: place(name) for name in position_names(values)}
    positions = {short: values.pop(name) for name, short in places.items()}
    if not positions and dialect.crowded:
        raise RecordError(f"{path} names no positions, and no time for each row. {dialect.crowded}.")
    if not positions:
        raise RecordError(
            f"None of the columns {list(columns)[:12]} of {path} is called x, y or z. {NAME_THEM} If a row "
            "is a time, name the column of times with time_dim=, or open the one file with dt=."
        )
    for name in [name for name in values if name.endswith("_copy") and name[:-5] in columns]:
        _require_copy(name[:-5], columns, dialect, path)
        if name[:-5] in positions or np.array_equal(values[name], columns[name[:-5]], equal_nan=True):
            left_out[name] = "it repeats another column"
            del values[name]
    left_out |= unfit_columns(values, units)
    flags = [name for name in values if name.lower() in FLAG_RULES or name.lower() in dialect.flags]
    unknown = [name for name in values if FLAG_NAME.fullmatch(name) and name not in flags]
    return Snapshot(
        dialect.label,
        positions,
        masked(values, dialect),
        {places.get(name, name): unit or dialect.units.get(name, "") for name, unit in units.items()},
        default_fields(name for name in values if name not in left_out),
        unread_flags=() if flags or dialect.zero_is_masked else unknown,
        left_out=quoted(left_out),
    )


def time_column(units: Mapping[str, str], options: ReadOptions) -> str | None:
    """The column that states a snapshot's time. A bare t could be a temperature, so it has to be named."""
    named = [name for name in units if name.lower() == str(options.time_dim).lower()]
    clocks = [name for name, unit in units.items() if clock_unit(name, unit) is not None]
    return next(iter(named + [name for name in clocks if name != "t" or units[name]]), None)


def drop_time(columns: dict[str, np.ndarray], clock: str, path: str) -> None:
    """Take out the column of times, which must all be the same."""
    times = columns.pop(clock)
    if (times != times[0]).any() and (times == times).any():
        raise RecordError(
            f"{path} holds several times in its column {clock!r}, but is read as one snapshot. Write each "
            "time to a file of its own, or give the column another name with columns= (--columns)."
        )


def position_names(columns: Columns, beside: Sequence[np.ndarray] = ()) -> list[str]:
    """x, y and z. With fewer than two, also r, theta and the like, until no two rows have the same place.

    Rows that differ in the columns `beside` are told apart already.
    """
    names = [name for name in POSITIONS if name in columns]
    if len(names) >= 2:
        return names
    polar = list(
        {place(name): name for name in reversed(list(columns)) if place(name) in ("r", "theta")}.values()
    )
    others = [[name] for name in columns if place(name) not in ("", *POSITIONS, "r", "theta")]
    for more in filter(None, (polar, *others)):
        rows = pd.DataFrame(dict(enumerate([*beside, *(columns[name] for name in names)])))
        if names and not rows.duplicated().any():
            break
        names += more
    return names


def unfit_columns(columns: Columns, units: Mapping[str, str]) -> dict[str, str]:
    """The columns of numbers that are no fields unless the user says so, with the reason."""
    reasons, has_radius = {}, any(place(name) == "r" for name in units)
    for name, values in columns.items():
        if name in VELOCITIES:
            continue
        if np.isnan(values[:1]).all() and np.isnan(values).all():
            reasons[name] = "it is empty"
        elif name.lower() in FLAG_RULES:
            reasons[name] = "it marks the bad vectors"
        elif DATE_NAME.fullmatch(name) or (name != "t" and clock_unit(name, units[name]) is not None):
            reasons[name] = "it is a date or a time"
        elif numbers_rows(name, values):
            reasons[name] = "it numbers the rows"
        elif _GEOMETRY.fullmatch(name) or (place(name) == "theta" and has_radius):
            reasons[name] = "it describes the grid"
        elif re.fullmatch(r"column_\d+", name):
            reasons[name] = "it has no name; give it one with --columns"
    return reasons


def numbers_rows(name: str, values: np.ndarray) -> bool:
    """Whether a column counts the rows or the sensors. One that is called mic may hold a signal instead."""
    return bool(COUNTER_NAME.fullmatch(name) or KEY_NAME.fullmatch(name)) and not (values[:100] % 1 > 0).any()


def quoted(reasons: Mapping[str, str]) -> dict[str, str]:
    """Reasons by the names of columns, as a record lists them."""
    return {repr(name): why for name, why in reasons.items()}


def masked(columns: Columns, dialect: Dialect) -> dict[str, np.ndarray]:
    """The columns with NaN in the rows that their flags mark as bad."""
    rules = {**FLAG_RULES, **dialect.flags}
    marks = [rules[name.lower()](column) for name, column in columns.items() if name.lower() in rules]
    if dialect.zero_is_masked:
        marks.append(np.logical_and.reduce([columns[name] == 0 for name in VELOCITIES if name in columns]))
    if not marks or not (bad := np.logical_or.reduce(marks)).any():
        return dict(columns)
    return {
        name: own if name.lower() in rules else np.where(bad, np.nan, own) for name, own in columns.items()
    }


def _require_copy(name: str, columns: Columns, dialect: Dialect, path: str) -> None:
    """Refuse two different columns that are called the same position or velocity."""
    # Fluent's own columns come first. Those that the user adds may be of the cells beside a surface.
    if name in POSITIONS + VELOCITIES and not (dialect is FLUENT and name in POSITIONS):
        own, copy = columns[name], columns[f"{name}_copy"]
        if not np.allclose(own, copy, rtol=1e-5, atol=0, equal_nan=True):
            raise RecordError(f"In {path}, two different columns could be {name}. {NAME_THEM}")
