"""OpenFOAM's probes: a file for each field and restart, with a row for each time."""

import os
import re
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times, assemble
from bspod_dask.io.formats import Files
from bspod_dask.io.names import POSITIONS, component_names, default_fields, listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading, token
from bspod_dask.io.text.dialects import FOAM_UNITS
from bspod_dask.io.text.encoding import as_str, open_text
from bspod_dask.io.text.numbers import Rows, parse_stream, to_float

_BLOCK_BYTES = 4 * 2**20
_PROBE = re.compile(r"#\s*probe\s+\d+\s+\((\S+)\s+(\S+)\s+(\S+)\)", re.I)
_OLD_AXIS = re.compile(r"#\s*[xyz]\s+([-+.\d].*)", re.I)
# A probe outside the mesh reports -VGREAT: -1e300, or -1e37 in a single-precision build.
_NOT_FOUND = -1e36


class _Block(NamedTuple):
    """Rows of a file, which start at a byte offset and a line number."""

    path: str
    offset: int
    line: int
    n_rows: int


class _Run(NamedTuple):
    """What one file holds."""

    path: str
    probes: list[tuple[float, ...]]
    times: np.ndarray
    blocks: list[_Block]
    components: int
    ends_mid_row: bool


def open_probes(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in the files of all fields and restarts."""
    paths = files.paths
    runs: dict[str, list[_Run]] = {}
    for path in paths:
        with reading(path):
            run = _scan(path)
        if run.blocks:
            runs.setdefault(_field_name(path), []).append(run)
    if not runs:
        raise RecordError(f"{paths[0]} has a header and no values. Open the folder that holds all restarts.")
    homes = {name: field for field in runs for name in component_names(field, runs[field][0].components)}
    if options.variables:
        vectors = [field for field in runs if runs[field][0].components > 1]
        chosen = match_variables(options.variables, homes, os.path.commonpath(paths), vectors)
    else:
        chosen = default_fields(homes) or list(homes)
        chosen = [name for name in chosen if runs[homes[name]][0].probes == runs[homes[chosen[0]]][0].probes]

    first = runs[homes[chosen[0]]][0]
    fields, clocks = {}, []
    for field in dict.fromkeys(homes[name] for name in chosen):
        times, blocks = _join(runs[field], first)
        clocks.append(times)
        if not np.array_equal(times, clocks[0]):
            raise RecordError(
                f"The times in {runs[field][-1].path} differ from those of {homes[chosen[0]]!r}. "
                "Choose fields that were written together with variables=."
            )
        values = _lazy(blocks, len(first.probes), runs[field][0].components)
        for index, name in enumerate(component_names(field, values.shape[0])):
            fields[name] = xr.Variable(("time", "point"), values[index], _units(name))
    places = zip(POSITIONS, np.transpose(first.probes), strict=True)
    coords = {name: xr.Variable("point", values, _units(name)) for name, values in places}
    stated = Times(xr.Variable("time", clocks[0], {"units": "s"}), "the files' first column")
    others = [name for name in homes if name not in chosen]
    fields = {name: fields[name] for name in chosen}
    return assemble(fields, coords, stated, paths, options, "OpenFOAM probes", others)


def _units(name: str) -> dict[str, str]:
    return {"units": FOAM_UNITS[name]} if name in FOAM_UNITS else {}


def _field_name(path: str) -> str:
    """A restart into a folder that has ``U`` already writes ``U_0.2``."""
    folder, name = os.path.split(path)
    has_sibling = "_" in name and os.path.isfile(os.path.join(folder, name.rpartition("_")[0]))
    return re.sub(r"_\d[\d.e+-]*$", "", name) if has_sibling else name


def _scan(path: str) -> _Run:
    """Read the times, and note where blocks of rows start, without parsing the values."""
    probes: list[tuple[float, ...]] = []
    axes: list[list[float]] = []
    times: list[float] = []
    starts: list[tuple[int, int, int]] = []
    offset, components, line = 0, 0, b""
    with open_text(path) as file:
        for number, line in enumerate(file, start=1):
            words = line.split(None, 1)
            if words and not words[0].startswith(b"#") and (probes or axes):
                if not starts or offset - starts[-1][0] > _BLOCK_BYTES:
                    starts.append((offset, number, len(times)))
                if not times:
                    components = len(line.partition(b"(")[2].partition(b")")[0].split()) or 1
                times.append(to_float(as_str(words[0]), path, number))
            elif match := _PROBE.match(as_str(line)):
                probes.append(tuple(map(float, match.groups())))
            elif not times and (match := _OLD_AXIS.match(as_str(line))):
                axes.append([float(word) for word in match[1].split()])
            offset += len(line)
    probes = probes or list(zip(*axes, strict=True))
    counts = np.diff([row for _, _, row in starts] + [len(times)]).tolist()
    blocks = [_Block(path, at, number, count) for (at, number, _), count in zip(starts, counts, strict=True)]
    # OpenFOAM ends every row, so a last row with no end may be cut short.
    return _Run(path, probes, np.array(times), blocks, components, not line.endswith((b"\n", b" ", b")")))


def _join(runs: list[_Run], first: _Run) -> tuple[np.ndarray, list[_Block]]:
    """The rows of each run up to the start of the next."""
    runs = sorted(runs, key=lambda run: run.times[0])
    times, blocks = [], []
    for run, following in zip(runs, [*runs[1:], None], strict=True):
        if run.probes != first.probes:
            raise RecordError(
                f"The probes in {run.path} are at other places than those in {first.path}: "
                f"{listing(run.probes, 3)}. Choose with variables=, or leave that file out."
            )
        count = len(run.times) if following is None else int(np.searchsorted(run.times, following.times[0]))
        if run.ends_mid_row and count == len(run.times):
            raise RecordError(
                f"{run.path} seems truncated: its last row has no end. Remove that row, or end it with a "
                "newline if it is whole."
            )
        times.append(run.times[:count])
        for block in run.blocks:
            if count > 0:
                blocks.append(block._replace(n_rows=min(count, block.n_rows)))
            count -= block.n_rows
    return np.concatenate(times), blocks


def _lazy(blocks: list[_Block], n_probes: int, components: int) -> da.Array:
    """The values as (component, time, point), with one task for each block."""
    name = f"probes-{token({block.path: 0 for block in blocks}, blocks)}"
    graph = {(name, 0, index, 0): (_parse, block, n_probes, components) for index, block in enumerate(blocks)}
    chunks = ((components,), tuple(block.n_rows for block in blocks), (n_probes,))
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0)))


def _parse(block: _Block, n_probes: int, components: int) -> np.ndarray:
    width = 1 + n_probes * components
    lines: list[bytes] = []
    with reading(block.path), open_text(block.path) as file:
        file.seek(block.offset)
        count = 0
        while count < block.n_rows and (line := file.readline()):
            lines.append(line)
            count += line.lstrip()[:1] not in (b"", b"#")
    values = parse_stream(Rows(block.path, b"".join(lines), block.line, " "))
    if values.size != block.n_rows * width:
        bad = (at for at, row in enumerate(lines) if len(row.split()) not in (0, width) and b"#" not in row)
        raise RecordError(
            f"Line {block.line + next(bad, len(lines))} of {block.path} does not have {width} values. "
            "The file is truncated or damaged: remove that row."
        )
    values = values.reshape(block.n_rows, width)[:, 1:].reshape(block.n_rows, n_probes, components)
    return np.where(values < _NOT_FOUND, np.nan, values).transpose(2, 0, 1)
