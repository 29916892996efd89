"""Write what is derived from a result, such as a reconstruction, so that it appears only when complete."""

import os
import uuid
import warnings

import xarray as xr

from bspod_dask.errors import StoreError
from bspod_dask.storage.attributes import as_json
from bspod_dask.storage.locations import Location
from bspod_dask.storage.workspace import root_attributes
from bspod_dask.storage.zarr_writer import check_storable, storable, without_levels

# The attribute that marks a store as one of these, and says what it holds.
_MARK = "bspod_dask_derived"


def check_derived(place: Location, overwrite: bool) -> None:
    """Refuse, before the work, a place that holds anything but an earlier output that may be replaced."""
    if not place.names() and not os.path.isfile(place.path):
        return
    if not overwrite:
        raise StoreError(f"{place} exists. Choose another name, or pass overwrite=True (--overwrite).")
    if os.path.isfile(place.path) or _MARK not in root_attributes(place):
        raise StoreError(
            f"{place} is not a reconstruction, projection or extension, so it will not be overwritten. "
            "Choose another name, or remove it yourself."
        )


def write_derived(dataset: xr.Dataset, place: Location, what: str, overwrite: bool) -> xr.Dataset:
    """Compute the dataset into a Zarr store, and open that."""
    check_derived(place, overwrite)
    check_storable(dataset.coords.to_dataset())
    dataset = without_levels(dataset)
    plain = xr.Dataset(
        {name: xr.Variable(field.dims, field.data, as_json(field.attrs)) for name, field in dataset.items()},
        {name: storable(coordinate) for name, coordinate in dataset.coords.variables.items()},
        as_json(dataset.attrs) | {_MARK: what},
    )
    # An object store cannot rename a folder.
    draft = place if place.remote else place.sibling(f".{uuid.uuid4().hex[:8]}.writing")
    try:
        draft.remove()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            plain.to_zarr(draft.zarr_store(), mode="w", zarr_format=3)  # type: ignore[call-overload]
        if not place.remote:
            check_derived(place, overwrite)
            place.remove()
            os.rename(draft.path, place.path)
    except BaseException as error:
        draft.remove()
        if isinstance(error, OSError):
            raise StoreError(f"Cannot write {place}: {error}. Free space or choose another place.") from error
        raise
    return xr.open_zarr(place.zarr_store(read_only=True), decode_timedelta=False)
