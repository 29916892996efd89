"""Write a result's spectrum as a CSV table, with a row for each band and mode."""

import csv
import re

import numpy as np
import xarray as xr

from bspod_dask.io.export.files import Destination, staged
from bspod_dask.storage.chunking import Chunking, grow

_FIRST = ("band", "mode", "frequency", "eigenvalue", "fraction", "tonal")
# Where a spreadsheet would see a formula: at the start of a cell, for any delimiter that it may assume.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")
_ROWS_AT_ONCE = 1024


def write_csv(result: xr.Dataset, to: Destination) -> None:
    """The spectrum, and each coordinate that varies only by band, mode and the dimensions of `by`."""
    rows = result["eigenvalue"].variable
    by = [dim for dim in rows.dims if dim not in ("band", "mode")]
    columns = {dim: result[dim].variable for dim in rows.dims} | {
        name: variable
        for name, variable in result.variables.items()
        if set(variable.dims) <= set(rows.dims) and (name in result.coords or name in _FIRST)
    }
    if "all_eigenvalues" in result:
        total = result["all_eigenvalues"].variable.sum("order")
        columns["fraction"] = rows / total.where(total > 0)
    if "band" in result.coords and (units := result["band"].attrs.get("units")):
        columns["frequency_units"] = xr.Variable((), str(units))
    names = [name for name in dict.fromkeys([*by, *_FIRST, *columns]) if name in columns]
    values = [columns[name].to_base_variable().compute().set_dims(rows.sizes).values for name in names]
    texts = [
        *names,
        *(text for name in names if columns[name].dtype.kind in "OTU" for text in columns[name].values.flat),
    ]
    # Without a byte order mark, Excel takes the file for the system's code page.
    encoding = "utf-8" if all(str(text).isascii() for text in texts) else "utf-8-sig"
    block = grow((1,) * rows.ndim, rows.shape, _ROWS_AT_ONCE)
    with (
        staged(to.path, overwrite=to.overwrite) as draft,
        open(draft, "w", encoding=encoding, newline="") as file,
    ):
        table = csv.writer(file)
        table.writerow(map(_text, names))
        for box in Chunking.regular(rows.shape, block):
            table.writerows(zip(*(_cells(np.ravel(column[box])) for column in values), strict=True))


def _cells(values: np.ndarray) -> list[str]:
    """Numbers with the digits that restore them, and nothing for NaN."""
    if values.dtype.kind in "biuf":
        return np.where(np.isnan(values), "", values.astype(str)).tolist()
    return [_text(value) for value in values]


def _text(value: object) -> str:
    return _FORMULA.sub(r"\1'", value.decode(errors="replace") if isinstance(value, bytes) else str(value))
