"""The labels that `bspod_dask.symmetry` leaves on a record, and how weights follow them."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError

WAVENUMBER = "_wavenumber"


def wavenumber_coords(labelled: xr.DataArray | xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The coordinates of wavenumbers, whole or selected, whose attributes describe the axis they replace."""
    return {name: c for name, c in labelled.coords.variables.items() if "transformed_dim" in c.attrs}


def symmetry_dims(labelled: xr.DataArray | xr.Dataset) -> list[Hashable]:
    """The dimensions that count wavenumbers or parities, and so are not positions."""
    marked = {"transformed_dim", "mirrored"}
    return [dim for dim in labelled.dims if dim in labelled.coords and marked & set(labelled[dim].attrs)]


def transformed_cell(
    labelled: xr.DataArray | xr.Dataset, dims: str | Sequence[str] | None, *, of_ring: bool = False
) -> float:
    """A cell's size along the axes that are now wavenumbers. With `of_ring`, angles are in turns."""
    size = 1.0
    for name, coordinate in wavenumber_coords(labelled).items():
        if dims is None or name in ([dims] if isinstance(dims, str) else dims):
            about = coordinate.attrs
            size *= 1 / about["sectors"] if of_ring and "sectors" in about else about["period"]
            size /= about["n_points"]
    return size


def uniform_along(values: xr.Variable, dim: Hashable) -> xr.Variable | None:
    """The values without `dim`, if they do not vary along it. Its ends may be halved, as in a trapezoid."""
    array = values.transpose(dim, ...).values
    inner = array[len(array) // 2]
    if array.dtype.kind not in "fc":
        same = bool((array == inner).all())
    else:
        # Steps taken from rounded coordinates differ in their fourth digit.
        close = [
            np.isclose(part, inner, rtol=1e-3, atol=0, equal_nan=True).all()
            for part in (array[1:-1], array[[0, -1]], 2 * array[[0, -1]])
        ]
        same = bool(close[0] and (close[1] or (close[2] and len(array) > 3)))
    return values.isel({dim: len(array) // 2}) if same else None


def carried_over(weights: xr.DataArray, labelled: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Weights built for a record, for its wavenumbers."""
    for name, coordinate in wavenumber_coords(labelled).items():
        dim = coordinate.attrs["transformed_dim"]
        if dim in weights.dims and dim not in labelled.dims:
            if uniform_along(weights.variable, dim) is None:
                raise OptionError(
                    f"The weights vary along {dim!r}, which the record has exchanged for {name!r}. Under "
                    f"such weights the wavenumbers are not independent. Give weights.mean({dim!r})."
                )
            weights = weights.isel({dim: weights.sizes[dim] // 2}, drop=True)
    return weights
