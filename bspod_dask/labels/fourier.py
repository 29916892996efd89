"""The result of `fourier_transform`: labelled on the way out, and taken apart again for `bspod`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bspod_dask.engine.source.record import Source
from bspod_dask.errors import RecordError
from bspod_dask.kernels.bands import bin_range
from bspod_dask.labels.record import Labels, as_field, case_dims
from bspod_dask.labels.result import dataset, has_its_runs, point_statistics, point_variables
from bspod_dask.storage.array_files import Arrays
from bspod_dask.storage.chunk_files import ChunkFiles

AXES = ("frequency", "column", "part")


def is_fourier(record: Any) -> bool:
    return isinstance(record, xr.Dataset) and record.attrs.get("method") == "fourier" and "fourier" in record


def label_fourier(rows: np.ndarray, stats: Arrays, labels: Labels, attrs: dict[str, Any]) -> xr.Dataset:
    frequency = _frequencies(labels.attrs)
    about = {"long_name": "DFT divided by its length; part 0 is real and part 1 imaginary"}
    variables = {
        "fourier": ((*AXES, *labels.dims), rows.reshape(len(frequency), -1, 2, *labels.shape), about),
        "power": (labels.dims, stats["power"], {"long_name": "mean square of what was transformed"}),
        **point_variables(stats, labels, attrs["missing"]),
    }
    units = {"units": labels.frequency_units} if labels.frequency_units else {}
    return dataset(variables, {"frequency": ("frequency", frequency, units)}, labels, attrs)


def _frequencies(attrs: dict[Any, Any]) -> np.ndarray:
    bins = bin_range(int(attrs["n_t"]), bool(attrs["record_is_complex"]))
    return np.arange(bins.start, bins.stop) / (attrs["n_t"] * attrs["dt"])


@dataclass(frozen=True, eq=False)
class Fourier:
    source: Source
    files: ChunkFiles | None  # if it is a stored transform just as it was opened
    stats: Arrays
    labels: Labels


def unlabel_fourier(
    fourier: xr.Dataset, stored: ChunkFiles | None, by: str | Sequence[str] | None = None
) -> Fourier:
    values, attrs = fourier["fourier"], fourier.attrs
    expected = _frequencies(attrs)
    lead = (len(expected), attrs["n_runs"], 2)
    whole = tuple(values.sizes.get(axis) for axis in AXES) == lead and {"mean", "power"} <= set(fourier)
    whole = whole and has_its_runs(fourier)
    if not whole or not np.allclose(fourier["frequency"], expected, rtol=1e-12, atol=0):
        raise RecordError(
            "The transform has lost or changed bins, runs or variables. Pass it whole, and choose "
            "frequencies with f_range=. Selecting points is fine."
        )
    given = tuple(str(dim) for dim in values.dims if dim not in AXES)
    cases = case_dims(by, given)
    dims = (*cases, *(dim for dim in given if dim not in cases))
    shape = tuple(values.sizes[dim] for dim in dims)
    if not values.size:
        raise RecordError("The transform is empty. Check how it was selected.")
    run_dim = attrs.get("run_dim")
    stats = point_statistics(fourier, dims)
    if (masked := fourier["power"].isnull().compute()).any():  # by `where`, since the transform was made
        values, stored, stats["power"] = values.where(~masked, 0), None, np.nan_to_num(stats["power"])
    coords = fourier.coords.to_dataset().drop_vars(["frequency", "gap"], errors="ignore")
    about = {name: value for name, value in attrs.items() if name.startswith(("time_", "record_"))}
    about |= {
        "n_t": int(attrs["n_t"]),
        "dt": float(attrs["dt"]),
        "n_runs": int(attrs["n_runs"]),
        "run_dim": run_dim,
    }
    if cases:
        kept = [dim for dim in json.loads(attrs["record_dims"]) if dim not in cases]
        about |= {"by": json.dumps(cases), "record_dims": json.dumps(kept)}
    source = Source((as_field(values, (*AXES, *dims)),), (*lead, *shape), values.dtype)
    labels = Labels(dims, shape, coords, about, fourier["frequency"].attrs.get("units", ""), cases, given)
    return Fourier(source, None if cases else stored, stats, labels)
