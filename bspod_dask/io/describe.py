"""What was understood of a record, in words."""

import math
import re
import textwrap
from dataclasses import replace

import dask
import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.files import find_files
from bspod_dask.io.options import ReadOptions
from bspod_dask.kernels.bands import default_n_f
from bspod_dask.labels.time_axis import time_axis
from bspod_dask.storage.sizes import format_size

# Missing values are counted in about this much of a larger record.
_SAMPLE_BYTES = 64 * 2**20
# Of a longer series than this, only the first few files are opened.
_MOST_FILES, _SAMPLE_FILES = 2000, 32
_MOST_NAMES = 200


def describe_files(path: object, options: ReadOptions) -> str:
    """Like `describe_record`, but quick however many files the series has."""
    files = find_files(path, options)
    if len(files.groups) <= _MOST_FILES or files.format.role == "log":
        return describe_record(files.open(options))
    folders = files.folders and files.folders[:_SAMPLE_FILES]
    sample = replace(files, groups=files.groups[:_SAMPLE_FILES], folders=folders).open(options)
    return describe_record(sample, len(files.groups) / _SAMPLE_FILES)


def describe_record(record: xr.Dataset, scale: float = 1) -> str:
    """The fields, grid, time step and missing share of what `open_record` returned, and an `n_f` for it.

    The whole series is `scale` times as long as `record`.
    """
    about = record.encoding
    first = next(iter(record.data_vars.values()))
    count = round(record.sizes["time"] * scale)
    files = round(about["source_files"] * scale)
    rows = [
        ("record", about["source"]),
        ("format", about["source_format"] + (f", {files} files" if files > 1 else "")),
        ("fields", ", ".join(_with_unit(str(name), field) for name, field in record.data_vars.items())),
    ]
    if scale > 1:
        rows.insert(
            2, ("", f"all names were checked, but only the first {about['source_files']} files opened")
        )
    rows += [("" if row else "left out", line) for row, line in enumerate(_left_out(about["left_out"]))]
    space = " x ".join(f"{size} ({dim})" for dim, size in first.sizes.items() if dim != "time")
    rows.append(("grid", space or "one point"))
    for name, own in record.coords.items():
        if name != "mesh_index" and "time" not in own.dims and own.dtype.kind in "iuf" and own.size:
            ends = own.values[[0, -1]] if name in record.dims else (own.min().item(), own.max().item())
            span = " to ".join(dict.fromkeys(f"{end:.6g}" for end in ends))
            rows.append(("", f"{name}: {span} {own.attrs.get('units', '')}".rstrip()))
    size = sum(field.nbytes for field in record.data_vars.values())
    # Files that hold several times need not all hold as many.
    roughly = "about " * (scale > 1 and record.sizes["time"] > _SAMPLE_FILES)
    rows.append(("snapshots", f"{roughly}{count} ({format_size(round(size * scale))} as {first.dtype})"))
    n_f = default_n_f(count)
    suggestion = f"{n_f} suggested"
    try:
        axis = time_axis(record, "time")
        unit = (
            "s" if axis.frequency_units == "Hz" else re.sub(r"^1/(?:\((.*)\)$)?", r"\1", axis.frequency_units)
        )
        rows.append(("time step", f"{axis.dt:.6g} {unit}".rstrip() + f", from {about['time_origin']}"))
        rows.append(("Nyquist", f"{0.5 / axis.dt:.6g} {axis.frequency_units}".rstrip()))
        suggestion += f", for bands {n_f / (count * axis.dt):.4g} {axis.frequency_units}".rstrip() + " wide"
    except RecordError as error:
        rows.append(("time step", str(error)))
    rows += [("missing", _missing(record, size, scale)), ("n_f", suggestion)]
    return "\n".join(f"{label:<11}{text}" for label, text in rows)


def _left_out(reasons: dict[str, str]) -> list[str]:
    """Lines that give each reason once, after all that it applies to."""
    lines = []
    for reason in dict.fromkeys(reasons.values()):
        names = [what for what, why in reasons.items() if why == reason]
        more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
        wrapped = textwrap.wrap(", ".join(names[:_MOST_NAMES]) + more, 96, break_long_words=False)
        lines += [*wrapped[:-1], f"{wrapped[-1]} ({reason})"]
    return lines


def _with_unit(name: str, field: xr.DataArray) -> str:
    return f"{name} [{field.attrs['units']}]" if field.attrs.get("units") else name


def _missing(record: xr.Dataset, size: int, scale: float) -> str:
    """The share of NaN, counted in blocks spread over the record."""
    arrays = [field.data for field in record.data_vars.values()]
    blocks = []
    for array in arrays:
        wanted = min(array.npartitions, math.ceil(array.npartitions * _SAMPLE_BYTES / size))
        numbers = np.unique(np.linspace(0, array.npartitions - 1, wanted).round().astype(int))
        blocks += [array.blocks[tuple(map(int, np.unravel_index(n, array.numblocks)))] for n in numbers]
    gaps = sum(dask.compute(*(np.isnan(block).sum() for block in blocks), scheduler="threads"))
    seen, total = (sum(array.size for array in group) for group in (blocks, arrays))
    total = round(total * scale)
    share = f"{100 * gaps / seen:.3g}% of values" if gaps else "none"
    return share if seen == total else f"{share}, in a sample of {100 * seen / total:.2g}% of the record"
