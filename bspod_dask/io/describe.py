"""What was understood of a record, in words."""

import math

import dask
import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.names import listing
from bspod_dask.kernels.bands import default_n_f
from bspod_dask.labels.time_axis import time_axis
from bspod_dask.storage.sizes import format_size

# Missing values are counted in about this much of a larger record.
_SAMPLE_BYTES = 64 * 2**20


def describe_record(record: xr.Dataset) -> str:
    """The fields, grid, time step and missing share of what `open_record` returned, and an `n_f` for it."""
    about = record.encoding
    first = next(iter(record.data_vars.values()))
    count = record.sizes["time"]
    files = about["source_files"]
    rows = [
        ("record", about["source"]),
        ("format", about["source_format"] + (f", {files} files" if files > 1 else "")),
        ("fields", ", ".join(_with_unit(str(name), field) for name, field in record.data_vars.items())),
    ]
    if about["other_variables"]:
        rows.append(("left out", f"{listing(about['other_variables'])} (choose with --variables)"))
    space = " x ".join(f"{size} ({dim})" for dim, size in first.sizes.items() if dim != "time")
    rows.append(("grid", space or "one point"))
    for name, own in record.coords.items():
        if "time" not in own.dims and own.dtype.kind in "iuf":
            ends = own.values[[0, -1]] if name in record.dims else (own.min().item(), own.max().item())
            span = " to ".join(dict.fromkeys(f"{end:.6g}" for end in ends))
            rows.append(("", f"{name}: {span} {own.attrs.get('units', '')}".rstrip()))
    size = sum(field.nbytes for field in record.data_vars.values())
    rows.append(("snapshots", f"{count} ({format_size(size)} as {first.dtype})"))
    n_f = default_n_f(count)
    suggestion = f"{n_f} suggested"
    try:
        axis = time_axis(record, "time")
        unit = "s" if axis.frequency_units == "Hz" else axis.frequency_units.removeprefix("1/")
        rows.append(("time step", f"{axis.dt:.6g} {unit}".rstrip() + f", from {about['time_origin']}"))
        rows.append(("Nyquist", f"{0.5 / axis.dt:.6g} {axis.frequency_units}".rstrip()))
        suggestion += f", for bands {n_f / (count * axis.dt):.4g} {axis.frequency_units}".rstrip() + " wide"
    except RecordError as error:
        rows.append(("time step", str(error)))
    rows += [("missing", _missing(record, size)), ("n_f", suggestion)]
    return "\n".join(f"{label:<11}{text}" for label, text in rows)


def _with_unit(name: str, field: xr.DataArray) -> str:
    return f"{name} [{field.attrs['units']}]" if field.attrs.get("units") else name


def _missing(record: xr.Dataset, size: int) -> str:
    """The share of NaN, counted in blocks spread over the record."""
    arrays = [field.data for field in record.data_vars.values()]
    blocks = []
    for array in arrays:
        wanted = min(array.npartitions, math.ceil(array.npartitions * _SAMPLE_BYTES / size))
        numbers = np.unique(np.linspace(0, array.npartitions - 1, wanted).round().astype(int))
        blocks += [array.blocks[tuple(map(int, np.unravel_index(n, array.numblocks)))] for n in numbers]
    gaps = sum(dask.compute(*(np.isnan(block).sum() for block in blocks)))
    seen, total = (sum(array.size for array in group) for group in (blocks, arrays))
    share = f"{100 * gaps / seen:.3g}% of values" if gaps else "none"
    return share if seen == total else f"{share}, in a sample of {100 * seen / total:.2g}% of the record"
