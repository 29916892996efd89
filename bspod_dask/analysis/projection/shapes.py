"""The alignment of a result's modes with given shapes, such as resolvent modes."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bspod_dask.analysis.lazy import Budget, Pieces, lazy, point_box
from bspod_dask.analysis.projection import matching
from bspod_dask.analysis.selection import band_edges, mode_shapes, require
from bspod_dask.errors import OptionError, RecordError
from bspod_dask.storage.chunking import Box, Chunking


def alignment_with_shapes(result: xr.Dataset, shapes: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """See `bspod_dask.alignment`."""
    require(result, "alignment")
    selected = [dim for dim in ("band", "mode") if dim not in result.dims]
    whole, grid = result.expand_dims(selected) if selected else result, result["weights"]
    modes = mode_shapes(whole, "alignment").variable.transpose("band", "mode", *grid.dims)
    given = _as_array(shapes, result)
    extra = [dim for dim in given.dims if dim not in (*grid.dims, "band", "mode")]
    # If a dimension of the grid is missing, the others are most likely meant for it.
    given = matching.on_grid(
        given, grid, "shapes", ("band", "mode", *(extra if set(grid.dims) <= set(given.dims) else ()))
    )
    ours, theirs, matched = _pairs(whole, given)

    budget = Budget.of(result, None)
    lead = {dim: given.sizes.get(dim, 1) for dim in ("band", "mode", *extra)}
    other = Pieces.of(given.variable.set_dims(lead | dict(grid.sizes)), budget, **theirs)
    shape = (len(ours["band"]), len(ours["mode"]), math.prod(list(lead.values())[2:]))
    own = Pieces.of(modes, budget, **ours)
    n_points = budget.points_per_task("alignment", 160 * math.prod(shape), own.overhead + other.overhead)
    boxes = Chunking.regular(
        grid.shape, point_box(modes, grid.ndim, min(n_points, 2**21 // math.prod(shape) + 1))
    )
    task = _Sums(own, other, Pieces.of(grid.variable, budget), boxes)
    xy, xx, yy = (
        lazy("alignment", task, (len(boxes), 3, *shape), (1, 3, *shape), np.dtype(complex)).sum(0).compute()
    )

    norm = np.sqrt(xx.real) * np.sqrt(yy.real)
    values = np.full((len(matched), *shape[1:]), np.nan)
    values[matched] = np.minimum(abs(xy) / np.where(norm > 0, norm, np.nan), 1)
    coords = whole["eigenvalue"].isel(mode=ours["mode"]).coords
    out = xr.DataArray(values.reshape(*values.shape[:2], *list(lead.values())[2:]), coords, list(lead))
    out = out.assign_coords({dim: given[dim].variable for dim in extra if dim in given.coords})
    return out.squeeze(selected).rename("alignment").assign_attrs(long_name="alignment")


def _as_array(shapes: xr.DataArray | xr.Dataset, result: xr.Dataset) -> xr.DataArray:
    """One array, with fields along `variable` if the result has them so, and frequencies along `band`."""
    grid = result["weights"]
    if not isinstance(shapes, xr.DataArray | xr.Dataset):
        raise OptionError(
            "alignment compares a result with another result, or with a DataArray on its grid "
            f"{dict(grid.sizes)}. Label the shapes, as in result.weights.copy(data=shape)."
        )
    if isinstance(shapes, xr.Dataset):
        shapes = shapes["modes"] if "modes" in shapes else shapes.to_dataarray("variable")
    if "variable" in shapes.dims and "variable" not in grid.dims and shapes.sizes["variable"] == 1:
        shapes = shapes.squeeze("variable", drop=True)
    if grid.sizes.get("variable") == 1 and "variable" not in shapes.dims:
        shapes = shapes.drop_vars("variable", errors="ignore").expand_dims("variable")
    if "frequency" in shapes.dims and "band" not in shapes.dims:
        shapes = shapes.drop_vars("band", errors="ignore").rename(frequency="band")
    if shapes.dtype.kind not in "biufc":
        raise RecordError(f"The shapes hold {shapes.dtype}, not numbers. Give a numeric DataArray.")
    return matching.at_own_index(shapes, result)


def _pairs(
    result: xr.Dataset, shapes: xr.DataArray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], np.ndarray]:
    """The positions to compare in the result and in the shapes, and which bands have a shape."""
    ours = {dim: np.arange(result.sizes[dim]) for dim in ("band", "mode")}
    theirs, matched = {}, np.ones(result.sizes["band"], bool)
    if "mode" in shapes.dims:
        _, ours["mode"], theirs["mode"] = np.intersect1d(result["mode"], shapes["mode"], return_indices=True)
        if not len(ours["mode"]):
            raise OptionError(
                "The result and the shapes share no mode number. Number the shapes' modes from 0."
            )
    if "band" in shapes.dims and "band" not in shapes.coords:
        if shapes.sizes["band"] != result.sizes["band"]:
            raise RecordError(
                f"The shapes have {shapes.sizes['band']} bands and the result {result.sizes['band']}. "
                "Give their frequencies as the coordinate 'band'."
            )
    elif "band" in shapes.dims:
        frequencies, (low, high) = shapes["band"].values, band_edges(result)
        theirs["band"] = np.array([abs(frequencies - centre).argmin() for centre in (low + high) / 2])
        nearest = frequencies[theirs["band"]]
        if not (matched := (nearest >= low) & (nearest <= high)).any():
            raise RecordError(
                f"No band holds a frequency of the shapes, which lie from {frequencies.min():g} to "
                f"{frequencies.max():g}. The bands lie from {low.min():g} to {high.max():g}: check the units."
            )
        ours["band"], theirs["band"] = ours["band"][matched], theirs["band"][matched]
    return ours, theirs, matched


@dataclass(frozen=True, eq=False)
class _Sums:
    """The three inner products over one box, at the points where both have values."""

    modes: Pieces
    shapes: Pieces
    weights: Pieces
    boxes: Chunking

    def __call__(self, number: Box) -> np.ndarray:
        box = self.boxes[number[0].start]
        weights = np.nan_to_num(self.weights.read(box)).ravel()
        x, y = (part.read(box) for part in (self.modes, self.shapes))
        x, y = (part.reshape(*part.shape[:2], -1, len(weights)) for part in (x, y))
        both = ~(np.isnan(x) | np.isnan(y))
        x, y = (np.where(both, part, 0).astype(complex, copy=False) for part in (x, y))
        return np.stack([(x.conj() * y) @ weights, abs(x) ** 2 @ weights, abs(y) ** 2 @ weights])[None]
