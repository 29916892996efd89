"""Tables with a row for each time and a column for each sensor."""

import functools
import os
import re
from collections.abc import Iterable, Mapping, Sequence

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times, assemble
from bspod_dask.io.loggers.log import Layout, Log, counts_rows
from bspod_dask.io.loggers.runs import Piece, Run, join, lazy
from bspod_dask.io.names import FLAG_NAME, POSITIONS, VELOCITIES, canonical, listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import token
from bspod_dask.io.text.columns import DATE_NAME, clock_unit
from bspod_dask.io.text.dialects import FLAG_RULES, PLAIN
from bspod_dask.io.text.fields import masked, numbers_rows, quoted

_NUMBERED = re.compile(r"(.*?)((?:(?<![^=\s])-)?\d+(?:\.\d+)?)(\D*)")
_SENSOR_FILE = re.compile(
    r"(?:ch(?:an(?:nel)?)?|mic(?:rophone)?|sensor|probe|tap|tr(?:ack)?)[ _-]?(\d+)", re.I
)
_STEP = re.compile(r"time_?(?:iter|step)", re.I)
_DAY = 86_400


def open_channels(logs: Sequence[Log], options: ReadOptions) -> xr.Dataset:
    """Files with the same columns follow one another. Those with other columns stand side by side."""
    paths, left_out = [log.path for log in logs], dict[str, str]()
    sensors = sensor_numbers(paths)
    groups: dict[object, list[Log]] = {}
    for number, log in enumerate(logs):
        names = frozenset(name for at, name in enumerate(log.layout.names) if at not in log.layout.labels)
        groups.setdefault((names, sensors and sensors[number]), []).append(log)
    runs, homes, units, unfit = [], dict[str, tuple[int, str]](), {}, dict[str, str]()
    for number, group in enumerate(groups.values()):
        runs.append(_scan_all(group, left_out))
        if options.time_dim != "rows":
            _require_row_per_time(group, runs[-1].times)
        first, suffix = group[0], f"_{sensors[logs.index(group[0])]}" if sensors else ""
        unfit |= first.words()
        for at, name in enumerate(first.layout.names):
            if at not in first.layout.labels and at not in first.layout.clock:
                if reason := _unfit(first, at):
                    unfit[name + suffix] = reason
                elif name + suffix in homes:
                    raise RecordError(
                        f"{first.path} has {name!r}, but other columns than {paths[0]}. Open each alone."
                    )
                homes[name + suffix], units[name + suffix] = (number, name), first.units[at]
    for run in runs[1:]:
        if _count(run) != _count(runs[0]) or not np.array_equal(run.times, runs[0].times):
            raise RecordError(
                f"{run.path} has other columns and other times than {paths[0]}. Open each alone."
            )
    chosen = _choose(homes, unfit, options, paths[0])
    fields, numbers = _arrange(chosen, units)
    order = [[homes[name] for name in own] for own in fields.values()]
    values, variables = _values(runs, order, numbers is not None, token(paths, options)), {}
    for at, (name, own) in enumerate(fields.items()):
        attrs = {"units": units[own[0]]} if units[own[0]] else {}
        variables[name] = xr.Variable(("time", "channel")[: values[at].ndim], values[at], attrs)
    coords = {} if numbers is None else {"channel": xr.Variable("channel", numbers)}
    others = [name for name in homes if name not in chosen]
    left_out |= quoted({name: why for name, why in unfit.items() if name not in chosen})
    dialect = logs[0].layout.dialect
    label = "table with a row for each time" if dialect is PLAIN else dialect.label
    times = stated_times(logs[0], runs[0].times)
    return assemble(variables, coords, times, paths, options, label, others, left_out=left_out)


def stated_times(log: Log, times: np.ndarray) -> Times | None:
    """The `times` of a table, or the step that its header declares."""
    attrs = {"units": log.time_unit} if log.time_unit and times.dtype.kind != "M" else {}
    if log.layout.clock:
        is_doubtful = re.match(r"\d\d?[-/.]\d\d?[-/.]", str(log.top.columns[log.layout.clock[0]][0]))
        order = f", {'day' if log.layout.day_first else 'month'} first" if is_doubtful else ""
        return Times(xr.Variable("time", times, attrs), f"the column {listing(log.clock_names)}{order}")
    return Times(xr.Variable((), log.step, attrs), "the file's header") if log.step else None


def is_share(name: str, names: Iterable[str]) -> bool:
    """Whether OpenFOAM logs the column as a part of one of `names`: Cl(f) of Cl, viscous_x of total_x."""
    match = re.fullmatch(r"(c[dls])\([fr]\)|(?:pressure|viscous|porous)(_[xyz])", name.lower())
    return match is not None and (match[1] or f"total{match[2]}") in map(str.lower, names)


def sensor_numbers(paths: Sequence[str]) -> list[int] | None:
    """The number in each name, if the files are called as sensors are: mic1, mic2, ..."""
    matches = [_SENSOR_FILE.search(os.path.basename(path)) for path in paths]
    numbers = [int(match[1]) for match in matches if match]
    return numbers if len(numbers) == len(paths) and len(set(numbers)) > 1 else None


def _scan_all(logs: Sequence[Log], left_out: dict[str, str]) -> Run[Layout]:
    """Parse the files once, for their times and the number of rows in each span."""
    first, runs = logs[0], list[Run[Layout]]()
    units = dict(zip(first.layout.names, first.units, strict=True))
    for log in logs:
        own = dict(zip(log.layout.names, log.units, strict=True))
        if log.clock_names != first.clock_names or any(
            units.get(name, own[name]) != own[name] for name in own
        ):
            raise RecordError(
                f"{log.path} has other units or another clock than {first.path}. Open each alone."
            )
        times, pieces = [], []
        for span, part in log.parts():
            left_out |= part.left_out
            if count := len(part.columns[0]):
                times.append(np.array(part.times))
                pieces.append(Piece(span, count, log.layout))
        runs.append(Run(log.path, np.concatenate(times), pieces))
    if set(first.layout.clock) & first.layout.labels and runs[0].times.dtype.kind == "f":
        _pass_midnights(runs)
    starts = [run.times[0] for run in runs if len(run.times)]
    if len(set(starts)) < len(starts):
        raise RecordError(
            f"{listing([log.path for log in logs], 3)} start at the same time, so they are not parts of one "
            "record. Open each alone. If each is a snapshot, name its positions with columns= (--columns)."
        )
    return join(runs, left_out)


def _require_row_per_time(logs: Sequence[Log], times: np.ndarray) -> None:
    """Refuse rows that are points or iterations, which `dt` would otherwise turn into times."""
    first = logs[0]
    if remedy := first.layout.dialect.crowded:
        steps = (at for at, name in enumerate(first.layout.names) if _STEP.fullmatch(name))
        ticks = times if first.layout.clock else next((first.top.columns[at] for at in steps), times)
        if len(ticks) and (ticks[1:] > ticks[:-1]).all():
            return
    elif len(logs) > 1 and len(first.top.times) > 1 and not first.has_many_times():
        remedy = "If each file is a snapshot, export it with its positions"
    else:
        return
    raise RecordError(
        f"The rows of {first.path} do not each have a time of their own, and name no positions. {remedy}. "
        'If they do follow one another in time, pass time_dim="rows" (--time-dim rows) and dt=.'
    )


def _pass_midnights(runs: Sequence[Run[Layout]]) -> None:
    """Add a day to the times of day wherever they start again."""
    before = runs[0].times[0]
    for run in runs:
        run.times[:] += _DAY * np.cumsum(
            np.maximum(0, np.rint(-np.diff(run.times, prepend=before) / _DAY - 0.4))
        )
        before = run.times[-1]


def _unfit(log: Log, at: int) -> str:
    """Why a column of numbers is not a sensor's, if it is not."""
    names, column = log.layout.names, log.top.columns[at]
    name = names[at]
    twins = [own for own in log.layout.clock if log.titles[own] == log.titles[at] != ""]
    if twins and not np.array_equal(column, log.top.columns[twins[0]]):
        raise RecordError(
            f"The channels of {log.path} have different times. Write each rate to its own file."
        )
    for pattern, reason in log.layout.dialect.unfit.items():
        if re.fullmatch(pattern, log.titles[at]):
            return reason
    if DATE_NAME.fullmatch(name) or (
        clock_unit(re.sub(r"_\d+$", "", name), log.units[at]) is not None and not re.match(r"t_?\d", name)
    ):
        return "it is a date or a time"
    if numbers_rows(name, column) or (at == 0 and len(names) > 1 and counts_rows(column)):
        return "it numbers the rows"
    if (
        re.fullmatch(r"(?-i:dt)|delta[ _-]?t(ime)?|time[ _-]?step", name, re.I)
        and log.units[at] in ("", "s")
        and column.min() >= 0
    ):
        return "it is the time step"
    if is_share(name, names):
        return "it is a share of a total"
    if FLAG_NAME.fullmatch(name) or name.lower() in FLAG_RULES:
        return "it is a flag"
    if canonical(name) not in POSITIONS:
        return ""
    # Otherwise x, y and z are the axes of an accelerometer or a balance.
    is_probe = any(canonical(other) in VELOCITIES for other in names) or (column == column[0]).all()
    return "it is a position" if is_probe else ""


def _choose(
    names: Mapping[str, object], left_out: Mapping[str, str], options: ReadOptions, path: str
) -> list[str]:
    """The columns to read. A name such as p stands for p1, p2 and so on."""
    chosen = [] if options.variables else [name for name in names if name not in left_out]
    for wanted in (name.replace("/", "_") for name in options.variables or ()):
        family = [name for name in names if _stem(name).lower() == wanted.lower() and wanted not in names]
        chosen += family or match_variables([wanted], names, path)
    if not chosen:
        one_of_each = {why: name for name, why in reversed(list(left_out.items()))}
        reasons = "; ".join(f"{name!r}: {why}" for why, name in list(one_of_each.items())[::-1][:3])
        advice = f"Choose variables= from {listing(names)}" if names else "Write one plain number to a cell"
        raise RecordError(f"{path} has no field to decompose ({reasons}). {advice}.")
    return list(dict.fromkeys(chosen))


def _stem(name: str) -> str:
    match = _NUMBERED.fullmatch(name)
    stem = re.sub(r"[ _=#:.-]{2,}", "_", match[1] + match[3]).strip(" _=#:.-") if match else ""
    return (
        "signal"
        if match and stem in ("", "column", *POSITIONS, "channel", "time") and match[1][-1:] in "=_ "
        else stem
    )


def _arrange(
    names: Sequence[str], units: Mapping[str, str]
) -> tuple[dict[str, list[str]], np.ndarray | None]:
    """The columns of each field, and their numbers if each field has the same several: p1, p2, T1, T2."""
    families: dict[str, dict[float, str]] = {}
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            families.setdefault(_stem(name), {})[float(match[2])] = name
    numbers = sorted(next(iter(families.values()), ()))
    are_alike = all(
        sorted(own) == numbers and len({units[name] for name in own.values()}) == 1
        for own in families.values()
    )
    if (
        len(numbers) < 2
        or not are_alike
        or len(numbers) * len(families) != len(names)
        or "channel" in families
    ):
        return {name: [name] for name in names}, None
    kind = float if any(number % 1 for number in numbers) else int
    return {stem: [own[number] for number in numbers] for stem, own in families.items()}, np.array(
        numbers, kind
    )


def _count(run: Run[Layout]) -> int:
    return sum(piece.n_rows for piece in run.pieces)


def _values(
    runs: Sequence[Run[Layout]], order: list[list[tuple[int, str]]], has_channels: bool, key: str
) -> list[da.Array]:
    """Each field, from the run and the name of each of its columns. A task parses its rows once for all."""
    if len(runs) == 1:
        return list(_lazy(runs[0], [[name for _, name in own] for own in order], has_channels, key))
    columns: dict[tuple[int, str], da.Array] = {}
    for number, run in enumerate(runs):
        if homes := [home for own in order for home in own if home[0] == number]:
            values = _lazy(run, [[name] for _, name in homes], False, f"{key}-{number}")
            columns |= dict(zip(homes, values, strict=True))
    return [
        da.stack([columns[home] for home in own], 1) if has_channels else columns[own[0]] for own in order
    ]


def _lazy(run: Run[Layout], order: list[list[str]], has_channels: bool, key: str) -> da.Array:
    shape = (len(order), len(order[0])) if has_channels else (len(order),)
    return lazy(run.pieces, functools.partial(_read, order, has_channels), shape, key)


def _read(order: list[list[str]], has_channels: bool, piece: Piece[Layout]) -> np.ndarray:
    layout = piece.form
    table = zip(layout.names, layout.table(layout.rows(piece.span)).columns, strict=True)
    columns = masked({name: own for name, own in table if own.dtype != object}, layout.dialect)
    values = np.array([[columns[name] for name in own] for own in order]).transpose(0, 2, 1)
    return values if has_channels else values[..., 0]
