"""Choose what a plot shows: a range of bands, a mode, a field."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bspod_dask.analysis.selection import at, band_edges, choose_modes, mode_shapes, require
from bspod_dask.analysis.tones import tones
from bspod_dask.errors import OptionError
from bspod_dask.io.names import listing
from bspod_dask.options import check_f_range, whole_number
from bspod_dask.plotting.canvas import FrequencyScale, Range
from bspod_dask.spelling import did_you_mean


@dataclass(frozen=True)
class Mode:
    """One mode of one band. `where` selects it from the result's arrays."""

    where: dict[Hashable, int]
    number: int
    frequency: float

    def title(self, scale: FrequencyScale) -> str:
        return f"mode {self.number} at {scale.text(self.frequency)}"


@dataclass(frozen=True)
class Field:
    """One of the record's fields. `where` selects it from the result's arrays."""

    where: dict[Hashable, int]
    name: str


def bands_in(result: xr.Dataset, f_range: Range | None) -> xr.Dataset:
    """The bands that reach into a range of frequencies."""
    low, high = band_edges(result)
    start, stop = check_f_range(f_range) or (-np.inf, np.inf)
    inside = np.flatnonzero((high >= start) & (low <= stop))
    if not len(inside):
        raise OptionError(
            f"No band reaches into f_range={f_range}. Give a range within {low.min():g} to {high.max():g}."
        )
    return result.drop_vars("modes", errors="ignore").isel(band=inside)


def tones_if_known(result: xr.Dataset) -> xr.Dataset:
    """The tones; none if a selection has dropped the leading modes, among which they are found."""
    if "band" in result.dims and np.array_equal(result["mode"], np.arange(result.sizes.get("mode", -1))):
        return tones(result)
    names = ("frequency", "power", "band", "mode", "fundamental", "harmonic", "aliased")
    return xr.Dataset({name: ("tone", np.empty(0)) for name in names})


def pick_mode(result: xr.Dataset, job: str, frequency: float | None, mode: int | None) -> Mode:
    """A mode of the band that holds a frequency: by default the first, where it is strongest."""
    require(result, job)
    mode_shapes(result, job)
    if mode is not None:
        mode = whole_number("mode", mode, 0)
        choose_modes(xr.Dataset(coords={"mode": np.atleast_1d(result["mode"])}), mode)
    where: dict[Hashable, int] = {}
    spectrum = result[["eigenvalue", "frequency"]]
    if "mode" in result.dims:
        where["mode"] = 0 if mode is None else result["mode"].values.tolist().index(mode)
    if frequency is not None or "band" in result.dims:
        require(result, job, "band")
        bands = spectrum.isel(where).assign(index=("band", np.arange(result.sizes["band"])))
        band = bands["eigenvalue"].values.argmax() if frequency is None else at(bands, frequency)["index"]
        where["band"] = int(band)
    spectrum = spectrum.isel(where)
    if not float(spectrum["eigenvalue"]) > 0:
        raise OptionError(
            f"Mode {int(spectrum['mode'])} lies beyond the rank of the band at {float(spectrum['band']):g}, "
            "so it has no shape. Choose an earlier mode or another frequency."
        )
    return Mode(where, int(spectrum["mode"]), float(spectrum["frequency"]))


def has_only_fields(result: xr.Dataset) -> bool:
    """Whether the fields have no points, as forces do, so that a mode is drawn across the fields."""
    return {dim for dim, size in result["modes"].sizes.items() if size > 1} - {"band", "mode"} == {"variable"}


def fields_of(result: xr.Dataset) -> list[Field]:
    modes = result["modes"]
    if has_only_fields(result):
        return [Field({}, "Φ")]
    if "variable" in modes.dims:
        return [Field({"variable": index}, str(name)) for index, name in enumerate(modes["variable"].values)]
    name = modes["variable"].item() if "variable" in modes.coords else result.attrs.get("record_name", "Φ")
    return [Field({}, str(name))]


def pick_field(result: xr.Dataset, variable: str | None) -> Field:
    """The field of that name: by default the first."""
    fields = fields_of(result)
    names = [field.name for field in fields]
    if variable is not None and has_only_fields(result):
        raise OptionError("Each field is a single value, so a mode is drawn across them all. Name none.")
    if variable is not None and str(variable) not in names:
        hint = did_you_mean(variable, names)
        raise OptionError(f"The result has no variable {variable!r}.{hint} Choose from {listing(names)}.")
    return fields[0 if variable is None else names.index(str(variable))]
