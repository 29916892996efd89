"""Write modes as VTK files for ParaView, through pyvista."""

import os
import re
import shutil
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from bspod_dask.engine.resources import free_memory
from bspod_dask.errors import OptionError, ResourceError, StoreError
from bspod_dask.io.export.files import check_free, piece_shape, staged
from bspod_dask.io.mesh.match import import_pyvista, match_mesh, mesh_of
from bspod_dask.io.mesh.positions import is_real
from bspod_dask.storage.sizes import format_size

if TYPE_CHECKING:
    from pyvista import DataSet

VTK_SUFFIXES = (".pvd", ".vtu", ".vts", ".vtk")
_BAND_FILE = re.compile(r"band_\d+\.vt[su]")


class _Target(NamedTuple):
    """An empty mesh, and where the result's points go in it."""

    mesh: "DataSet"
    dims: tuple[Hashable, ...]
    in_cells: bool
    order: np.ndarray | slice


def write_vtk(
    result: xr.Dataset, path: Path, *, overwrite: bool, mesh: "str | Path | DataSet | None"
) -> None:
    """One file with every band, or for .pvd a file for each band, with its frequency as the time."""
    pyvista, suffix = import_pyvista(), path.suffix.lower()
    if "modes" not in result:
        raise OptionError("VTK files hold mode shapes, and this result has none. Use mode_shapes=True.")
    for dim in ("mode", "band"):
        if dim not in result.dims:
            along = {name: result[name].expand_dims(dim) for name in ("modes", "eigenvalue", "frequency")}
            result = result.drop_vars([dim, *along]).assign(along)
    modes = result["modes"].isel(band=0, mode=0, drop=True)
    grid = modes.isel({dim: 0 for dim in modes.dims if not is_real(modes[dim])}, drop=True)
    empty, in_cells, order = (mesh_of(grid), False, slice(None)) if mesh is None else match_mesh(grid, mesh)
    structured = isinstance(empty, pyvista.StructuredGrid)
    if suffix == ".vts" and not structured:
        raise OptionError("The points are not a structured grid, which .vts needs. Write .vtu or .pvd.")
    if suffix == ".vtu" or not structured:
        empty = empty.cast_to_unstructured_grid()
    target = _Target(empty, grid.dims, in_cells, order)
    if suffix == ".pvd":
        return _write_series(result, target, path, ".vts" if structured else ".vtu", overwrite)
    # The modes, and their parts in the mesh.
    if (needed := 2 * result["modes"].nbytes) > free_memory():
        raise ResourceError(
            f"A single VTK file of these modes needs {format_size(needed)} of memory. "
            "Write a .pvd series, which takes a band at a time, or select fewer bands."
        )
    with staged(path, overwrite=overwrite) as draft:
        _save(result, target, draft, name_bands=result.sizes["band"] > 1)


def _write_series(result: xr.Dataset, target: _Target, path: Path, suffix: str, overwrite: bool) -> None:
    folder = path.with_name(f"{path.stem}_bands")
    if len(set(result["band"].values)) < result.sizes["band"]:
        raise OptionError("Two bands share a centre, which a series cannot tell apart. Export each alone.")
    with staged(path, overwrite=overwrite) as draft:
        _check_folder(folder, overwrite)
        bands = draft.with_name(folder.name)
        bands.mkdir()
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        listing = ElementTree.SubElement(root, "Collection")
        for index, band in enumerate(_each_band(result)):
            name = f"band_{index:05d}{suffix}"
            _save(band, target, bands / name, name_bands=False)
            entry = {"timestep": repr(float(band["band"][0])), "part": "0", "file": f"{folder.name}/{name}"}
            ElementTree.SubElement(listing, "DataSet", entry)
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
        check_free(path, overwrite=overwrite)
        _check_folder(folder, overwrite)
        # The old list goes first, so that it never gives its frequencies to the new files.
        path.unlink(missing_ok=True)
        if folder.exists():
            shutil.rmtree(folder)
        os.replace(bands, folder)


def _check_folder(folder: Path, overwrite: bool) -> None:
    if not os.path.lexists(folder):
        return
    if folder.is_symlink() or not folder.is_dir() or not all(map(_BAND_FILE.fullmatch, os.listdir(folder))):
        raise StoreError(f"{folder} is in the way, and is not an earlier export. Choose another name.")
    if not overwrite:
        raise StoreError(f"{folder} exists. Choose another name, or pass overwrite=True (--overwrite).")


def _each_band(result: xr.Dataset) -> Iterator[xr.Dataset]:
    """Bands one by one, read some megabytes at a time."""
    modes = result["modes"].variable
    step = max(1, int(np.prod(piece_shape(modes))) * modes.sizes["band"] // modes.size)
    result = result.assign({name: result[name].compute() for name in ("mean", "weights") if name in result})
    for start in range(0, result.sizes["band"], step):
        group = result.isel(band=slice(start, start + step))
        group = group.assign(modes=group["modes"].variable.compute())
        yield from (group.isel(band=[index]) for index in range(group.sizes["band"]))


def _save(result: xr.Dataset, target: _Target, path: Path, *, name_bands: bool) -> None:
    mesh = target.mesh.copy(deep=False)
    data = mesh.cell_data if target.in_cells else mesh.point_data
    # A record's own name stands in where there is no dimension of fields.
    stem = [] if "variable" in result.dims else [result.attrs.get("record_name")]
    stem = [result["variable"].item()] if "variable" in result.coords and stem else stem
    modes, tags = result["modes"].compute(), _band_tags(result["band"].values)
    arrays: list[tuple[str, np.ndarray]] = []
    for band, mode in np.ndindex(result.sizes["band"], result.sizes["mode"]):
        words = [tags[band] if name_bands else None, f"mode{result['mode'].values[mode]}"]
        arrays += _arrays(modes.isel(band=band, mode=mode), target, stem, words)
    for key in (key for key in ("mean", "weights") if key in result):
        arrays += _arrays(result[key].compute(), target, stem, [key])
    for name, values in arrays:
        data.set_array(values, name)
    mesh.field_data["band"] = result["band"].values
    for key in ("frequency", "eigenvalue"):
        mesh.field_data[key] = result[key].transpose("band", "mode").values.ravel()
    # VTK prints its errors and carries on.
    with import_pyvista().VtkErrorCatcher(send_to_logging=False) as catcher:
        mesh.save(path.with_suffix(path.suffix.lower()))
    if any(event.kind == "ERROR" for event in catcher.events):
        raise OSError("VTK could not finish the file")
    os.replace(path.with_suffix(path.suffix.lower()), path)


def _band_tags(centres: np.ndarray) -> list[str]:
    """Such as ``f940``, with enough digits to tell the bands apart."""
    for digits in range(6, 18):
        if len(set(tags := [f"f{centre:.{digits}g}" for centre in centres])) == len(centres):
            return tags
    return [f"{tag}_{index}" for index, tag in enumerate(tags)]


def _arrays(
    field: xr.DataArray, target: _Target, before: list[str | None], after: list[str | None]
) -> Iterator[tuple[str, np.ndarray]]:
    """Flat real arrays, such as ``u_mode0_real``: one for each label of the dimensions that are not space."""
    labelled = [dim for dim in field.dims if dim not in target.dims]
    values = field.transpose(*labelled, *target.dims).values
    for index in np.ndindex(values.shape[: len(labelled)]):
        labels = [field[dim].values[i] for dim, i in zip(labelled, index, strict=True)]
        name = "_".join(str(word) for word in (*before, *labels, *after) if word is not None)
        # VTK does not escape names, and cannot read back XML that has these.
        name = re.sub(r'[<>&"]', "_", name)
        flat = values[index].ravel()[target.order]
        parts = {"_real": flat.real, "_imag": flat.imag} if np.iscomplexobj(flat) else {"": flat}
        yield from ((name + ending, np.array(part)) for ending, part in parts.items())
