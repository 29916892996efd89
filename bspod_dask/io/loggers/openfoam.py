"""What OpenFOAM logs at each time step: probes, forces and coefficients, in a file for each restart."""

import functools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times, assemble
from bspod_dask.io.formats import Files
from bspod_dask.io.loggers.channels import is_share
from bspod_dask.io.loggers.log import open_log
from bspod_dask.io.loggers.long_table import open_tables
from bspod_dask.io.loggers.runs import Piece, Run, join, lazy
from bspod_dask.io.names import POSITIONS, component_names, default_fields, listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading, token
from bspod_dask.io.text.dialects import FOAM_UNITS
from bspod_dask.io.text.encoding import as_str, spans
from bspod_dask.io.text.fields import quoted
from bspod_dask.io.text.numbers import Rows, is_number, parse_stream, to_float, wrong_width

_PROBE = re.compile(r"#\s*probe\s+\d+\s+\((\S+)\s+(\S+)\s+(\S+)\)", re.I)
_OLD_AXIS = re.compile(r"#\s*[xyz]\s+([-+.\d].*)", re.I)
_TITLES = re.compile(r"#\s*time\s+(\S.*)", re.I)
_OLD_LOAD = re.compile(r"(local)?(force|moment)s?\(([a-z, ]+)\)", re.I)
_SHARE = re.compile(r"(force|moment)_(pressure|viscous|porous)_[xyz]")
# A probe outside the mesh reports -VGREAT: -1e300, or -1e37 in a single-precision build.
_NOT_FOUND = -1e36


@dataclass(frozen=True)
class _Form:
    """After the time, a row has `width` values for each probe, or once if there are no probes.

    Each field is the sum of some of those.
    """

    probes: tuple[tuple[float, ...], ...]
    width: int
    fields: Mapping[str, tuple[int, ...]]


def open_logs(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in the files of all fields and restarts."""
    paths, left_out, unended = files.paths, dict[str, str](), set[str]()
    by_file: dict[str, list[Run[_Form]]] = {}
    for path in paths:
        with reading(path):
            run = _scan(path, unended)
        if run is None:
            return open_tables(open_log(paths[0], options), paths, options)
        if run.pieces:
            by_file.setdefault(_file_name(path), []).append(run)
        else:
            left_out[path] = "it has a header and no values"
    if not by_file:
        raise RecordError(f"{paths[0]} has a header and no values. Open the folder that holds all restarts.")
    forms = {file: runs[0].pieces[0].form for file, runs in by_file.items()}
    homes = {name: file for file, form in forms.items() for name in form.fields}
    chosen = _choose(homes, forms, options, os.path.commonpath(paths), left_out)

    lead = by_file[homes[chosen[0]]][0]
    probes, fields, clocks = forms[homes[chosen[0]]].probes, {}, []
    for file in dict.fromkeys(homes[name] for name in chosen):
        names = [name for name in chosen if homes[name] == file]
        run = _join(by_file[file], names, lead, unended, left_out)
        clocks.append(run.times)
        if not np.array_equal(run.times, clocks[0]):
            raise RecordError(
                f"The times in {by_file[file][-1].path} differ from those of {homes[chosen[0]]!r}. "
                "Choose fields that were written together with variables=."
            )
        shape = (len(names), len(probes)) if probes else (len(names),)
        key = token([own.path for own in by_file[file]], names)
        values = lazy(run.pieces, functools.partial(_read, names), shape, key)
        for at, name in enumerate(names):
            fields[name] = xr.Variable(("time", "point")[: len(shape)], values[at], _units(name))
    places = zip(POSITIONS, np.transpose(probes), strict=False)
    coords = {name: xr.Variable("point", values, _units(name)) for name, values in places}
    stated = Times(xr.Variable("time", clocks[0], {"units": "s"}), "the files' first column")
    others = [name for name in homes if name not in chosen]
    label = "OpenFOAM probes" if probes else "OpenFOAM function log"
    fields = {name: fields[name] for name in chosen}
    return assemble(fields, coords, stated, paths, options, label, others, left_out=left_out)


def _choose(
    homes: Mapping[str, str],
    forms: Mapping[str, _Form],
    options: ReadOptions,
    where: str,
    left_out: dict[str, str],
) -> list[str]:
    if options.variables:
        return match_variables(
            options.variables, homes, where, [file for file in forms if forms[file].width > 1]
        )
    unfit = {
        name: "it is a share of a total" for name in homes if _SHARE.fullmatch(name) or is_share(name, homes)
    }
    if "force_x" in homes:
        moments = [name for name in homes if re.fullmatch("moment_[xyz]", name)]
        unfit |= dict.fromkeys(moments, "its unit is not that of a force")
    chosen = default_fields(name for name in homes if name not in unfit) or list(homes)
    elsewhere = [name for name in chosen if forms[homes[name]].probes != forms[homes[chosen[0]]].probes]
    left_out |= quoted(unfit | dict.fromkeys(elsewhere, f"its probes are not those of {chosen[0]!r}"))
    return [name for name in chosen if name not in elsewhere]


def _units(name: str) -> dict[str, str]:
    unit = FOAM_UNITS.get(name) or {"force": "N", "moment": "N m"}.get(name.partition("_")[0])
    return {"units": unit} if unit else {}


def _file_name(path: str) -> str:
    """A restart into a folder that has ``U`` or ``force.dat`` writes ``U_0.2`` or ``force_0.2.dat``."""
    folder, name = os.path.split(path)
    plain = re.sub(r"_\d[\d.e+-]*?(?=(?:\.dat)?(?:\.gz)?$)", "", name)
    return (plain if os.path.isfile(os.path.join(folder, plain)) else name).removesuffix(".gz")


def _scan(path: str, unended: set[str]) -> Run[_Form] | None:
    """Read the times and count the rows, without parsing the values. None if it is some other table."""
    comments, first_line, row = _top(path)
    if not row:
        return Run(path, np.empty(0), []) if comments else None
    if (form := _form(comments, row, _file_name(path))) is None:
        return None
    times, pieces, text = [], [], b""
    for span, _ in spans(path, first_line):
        rows = _rows(text := span.read(), span.line)
        if own := [to_float(as_str(line.split(None, 1)[0]), path, number) for number, line in rows]:
            times.append(np.array(own))
            pieces.append(Piece(span, len(own), form))
    # OpenFOAM ends every row, so a last row with no end may be cut short.
    if not text.endswith((b"\n", b" ", b")")):
        unended.add(path)
    return Run(path, np.concatenate(times), pieces)


def _top(path: str) -> tuple[list[str], int, str]:
    """The comments that name the probes or columns, and the number and text of the first row after them."""
    comments: list[str] = []
    for span, _ in spans(path):
        for number, line in enumerate(map(as_str, span.read().split(b"\n")), start=span.line):
            if any(pattern.match(line.strip()) for pattern in (_PROBE, _OLD_AXIS, _TITLES)):
                comments.append(line.strip())
            elif comments and line.strip()[:1] not in ("", "#"):
                return comments, number, line
    return comments, 0, ""


def _rows(text: bytes, first_line: int) -> list[tuple[int, bytes]]:
    """The lines that are neither blank nor comments, with their numbers."""
    lines = enumerate(text.split(b"\n"), start=first_line)
    return [(number, line) for number, line in lines if line.lstrip()[:1] not in (b"", b"#")]


def _form(comments: Sequence[str], row: str, file: str) -> _Form | None:
    """What the values of each row are, from the comments above the first."""
    probes = [tuple(map(float, match.groups())) for match in map(_PROBE.match, comments) if match]
    axes = [map(float, match[1].split()) for match in map(_OLD_AXIS.match, comments) if match]
    if probes := probes or list(zip(*axes, strict=True)):
        width = len(row.partition("(")[2].partition(")")[0].split()) or 1
        return _Form(
            tuple(probes), width, {name: (at,) for at, name in enumerate(component_names(file, width))}
        )
    cells = re.findall(r"\([^()]*\)|[^\s()]+", row)[1:]
    values = " ".join(cells).replace("(", " ").replace(")", " ").split()
    titles = next((match[1] for match in map(_TITLES.match, reversed(comments)) if match), None)
    if titles is None or "," in row or not all(map(is_number, values)):
        return None
    names = _names(
        titles,
        [len(cell.strip("()").split()) for cell in cells],
        "moment" if file.startswith("moment") else "force",
    )
    if len(set(names)) != len(values) or len(names) != len(values):
        return None
    fields = {name: (at,) for at, name in enumerate(names)}
    # Older versions write the shares of a force, and not their sum.
    totals: dict[str, tuple[int, ...]] = {}
    for at, name in enumerate(names):
        if (match := _SHARE.fullmatch(name)) and (total := f"{match[1]}_{name[-1]}") not in fields:
            totals[total] = (*totals.get(total, ()), at)
    return _Form((), len(names), totals | fields)


def _names(titles: str, widths: Sequence[int], load: str) -> list[str]:
    """The name of each value. The cells of a row have `widths` values, and `load` is force or moment."""
    if old := _OLD_LOAD.findall(titles):
        return [
            f"{local}{kind}_{share}_{axis}".lower()
            for local, kind, shares in old
            for share in re.findall(r"\w+", shares)
            for axis in POSITIONS
        ]
    words = re.findall(r"[^\s()]+(?:\(\S*\)\S*)?", titles)
    if len(words) == len(widths):
        words = [
            name for word, width in zip(words, widths, strict=True) for name in component_names(word, width)
        ]
    if "total_x" not in map(str.lower, words):
        return [word.replace("/", "_") for word in words]
    return [f"{load}_{word.lower().removeprefix('total_')}" for word in words]


def _join(
    runs: list[Run[_Form]],
    names: Sequence[str],
    lead: Run[_Form],
    unended: set[str],
    left_out: dict[str, str],
) -> Run[_Form]:
    for run in runs:
        form = run.pieces[0].form
        if form.probes != lead.pieces[0].form.probes:
            raise RecordError(
                f"The probes in {run.path} are at other places than those in {lead.path}: "
                f"{listing(form.probes, 3)}. Choose with variables=, or leave that file out."
            )
        if lacking := [name for name in names if name not in form.fields]:
            raise RecordError(
                f"{run.path} has no {listing(lacking)}. Choose with variables=, or leave it out."
            )
    joined = join(runs, left_out)
    for run in runs:
        if run.path in unended and run.pieces[-1] in joined.pieces:
            raise RecordError(
                f"{run.path} seems truncated: its last row has no end. Remove that row, or end it with a "
                "newline if it is whole."
            )
    return joined


def _read(names: Sequence[str], piece: Piece[_Form]) -> np.ndarray:
    span, form = piece.span, piece.form
    width = 1 + max(1, len(form.probes)) * form.width
    text = span.read()
    rows = _rows(text, span.line)[: piece.n_rows]
    with reading(span.path):
        body = b"\n".join(text.split(b"\n")[: rows[-1][0] - span.line + 1])
        values = parse_stream(Rows(span.path, body, span.line, " "))
    if values.size != len(rows) * width:
        counts = ((number, len(re.findall(rb"[^\s()]+", line))) for number, line in rows)
        number, count = next((entry for entry in counts if entry[1] != width), (span.line, values.size))
        raise wrong_width(count, width, span.path, number)
    values = values.reshape(len(rows), width)[:, 1:].reshape(len(rows), -1, form.width)
    values = np.where(values < _NOT_FOUND, np.nan, values)
    fields = np.array([values[..., form.fields[name]].sum(axis=-1) for name in names])
    return fields if form.probes else fields[..., 0]
