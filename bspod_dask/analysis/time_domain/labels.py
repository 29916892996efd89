"""Give series that were rebuilt from a result the labels of its record."""

import json

import numpy as np
import xarray as xr

# These stand for the record's own dimensions. It may have no runs.
RUN, TIME = "_run", "_time"


def in_time(series: xr.Variable, like: xr.Dataset) -> xr.DataArray:
    """With the names and coordinates that runs and times have in the record of a result or a transform."""
    run_dim, time_dim = like.attrs.get("run_dim"), like.attrs["time_dim"]
    series = series if run_dim else series.squeeze(RUN)
    dims = [{RUN: run_dim, TIME: time_dim}.get(str(dim), dim) for dim in series.dims]
    runs = {run_dim: like[run_dim].variable} if run_dim in like.coords else {}
    return xr.DataArray(series.data, {time_dim: _times(like)} | runs, dims)


def as_coefficients(series: xr.Variable, part: xr.Dataset, like: xr.Dataset) -> xr.DataArray:
    """Amplitudes of the bands and modes of `part`, at the times of `like`."""
    out = in_time(series, like).assign_coords(part["eigenvalue"].coords)
    return out.rename("time_coefficient").assign_attrs(long_name="amplitude of the mode")


def _times(like: xr.Dataset) -> xr.Variable:
    attrs = like.attrs
    time_dim, elapsed = attrs["time_dim"], np.arange(attrs["n_t"]) * attrs["dt"]
    if "time_calendar" in attrs:
        import cftime

        since = f"seconds since {attrs['time_start_iso']}"
        return xr.Variable(time_dim, cftime.num2date(elapsed, since, attrs["time_calendar"]))
    if "time_start_iso" in attrs:
        return xr.Variable(
            time_dim, np.datetime64(attrs["time_start_iso"]) + np.rint(elapsed * 1e9).astype("m8[ns]")
        )
    units = {"units": attrs["time_units"]} if attrs.get("time_units") else {}
    return xr.Variable(time_dim, attrs.get("time_start", 0.0) + elapsed, units)


def as_record(series: xr.DataArray, result: xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Restore the record's order of dimensions, its name or names, and its units."""
    dims = json.loads(result.attrs["record_dims"])
    series = series.drop_attrs(deep=False).transpose(..., *[dim for dim in dims if dim in series.dims])
    if "variable" in dims or "variable" not in series.dims:
        units = result.attrs.get("record_units")
        series.name = result.attrs.get("record_name")
        return series.assign_attrs({"units": units} if units else {})
    names = series["variable"].values.tolist()
    all_units = result["variable_units"].values.tolist() if "variable_units" in result else [""] * len(names)
    fields = (series.isel(variable=i, drop=True) for i in range(len(names)))
    return xr.Dataset(
        {
            name: field.assign_attrs({"units": units} if units else {})
            for name, field, units in zip(names, fields, all_units, strict=True)
        }
    )
