"""Write modes as VTK files for ParaView, a few arrays at a time."""

import itertools
import math
import os
import re
import shutil
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, ResourceError, StoreError
from bspod_dask.io.export.files import Destination, check_free, piece_shape, staged
from bspod_dask.io.export.vtk_xml import Geometry, fill, start_file
from bspod_dask.io.mesh import shapes
from bspod_dask.io.mesh.cells import Cells
from bspod_dask.io.mesh.kept import INDEX, cells_of
from bspod_dask.io.mesh.match import match_mesh, points_of
from bspod_dask.io.mesh.positions import is_real, varying_positions
from bspod_dask.io.mesh.vtk_cells import import_pyvista
from bspod_dask.storage.chunking import Chunking, grow
from bspod_dask.storage.sizes import format_size

VTK_SUFFIXES = (".pvd", ".vtu", ".vts", ".vtk")
_BAND_FILE = re.compile(r"band_\d+\.vt[su]")
# For each point: its position and a mode on their way to the file; and its cell, if it has one.
_POINT_BYTES, _CELL_BYTES = 120, 240


class _Target(NamedTuple):
    """A mesh, and the point of the result, in C order along `dims`, that goes in each of its places."""

    geometry: Geometry
    dims: tuple[Hashable, ...]
    order: np.ndarray | slice


def write_vtk(result: xr.Dataset, to: Destination) -> None:
    """One file with every band, or for .pvd a file for each band, with its frequency as the time."""
    suffix = to.path.suffix.lower()
    if "modes" not in result:
        raise OptionError("VTK files hold mode shapes, and this result has none. Use mode_shapes=True.")
    for dim in ("mode", "band"):
        if dim not in result.dims:
            along = {name: result[name].expand_dims(dim) for name in ("modes", "eigenvalue", "frequency")}
            result = result.drop_vars([dim, *along]).assign(along)
    modes = result["modes"]
    labelled = [dim for dim in modes.dims if dim in result["eigenvalue"].dims or not is_real(modes[dim])]
    grid = modes.isel(dict.fromkeys(labelled, 0), drop=True)
    has_cells = grid.ndim == 1 or suffix == ".vtu" or INDEX in grid.coords
    needed, allowed = grid.size * (_POINT_BYTES + _CELL_BYTES * has_cells), format_size(to.max_memory)
    if needed > to.max_memory:
        raise ResourceError(
            f"The mesh and one mode take about {format_size(needed, up=True)}, and {allowed} is allowed. "
            "Raise max_memory (--max-memory), or select fewer points."
        )
    if suffix == ".vtk" and (needed := needed + 2 * modes.nbytes) > to.max_memory:
        raise ResourceError(
            f"A .vtk file of these modes needs {format_size(needed)} of memory, and {allowed} is allowed. "
            "Write .vtu or .pvd, which take a few modes at a time, or select fewer bands."
        )
    target = _target(grid, to, suffix)
    if suffix == ".pvd":
        return _write_series(result, target, to)
    with staged(to.path, overwrite=to.overwrite, size=modes.nbytes) as draft:
        if suffix == ".vtk":
            return _write_legacy(result, target, draft, to.max_memory)
        _write_files(result, target, [draft], to.max_memory)


def _target(grid: xr.DataArray, to: Destination, suffix: str) -> _Target:
    """The user's mesh, else the cells that the result keeps, else a grid or cloud from its coordinates."""
    order: np.ndarray | slice = slice(None)
    if to.mesh is not None:
        cells, order, own = match_mesh(grid, to.mesh)
        if own is not None and own.IsA("vtkStructuredGrid") and suffix != ".vtu":
            geometry = Geometry.structured(cells.points, own.dimensions, cells.in_cells, grid.size)
            return _Target(geometry, grid.dims, order)
    else:
        sizes = tuple(size for size in grid.shape[::-1] if size > 1)
        is_cloud = grid.ndim == 1 and len(varying_positions(grid)) > 1
        is_all_kept = INDEX in grid.coords and grid[INDEX].ndim == grid.ndim
        kept = cells_of(grid) if is_all_kept and suffix != ".vts" else None
        if kept and not kept.in_cells and not is_cloud and len(kept) == math.prod(size - 1 for size in sizes):
            kept = None
        if kept:
            return _Target(Geometry.unstructured(kept), grid[INDEX].dims, order)
        points = points_of(grid)
        if _is_left_handed(points, sizes):
            order = np.arange(grid.size).reshape(sizes[::-1])[..., ::-1].ravel()
            points = points[order]
        if not is_cloud and suffix != ".vtu":
            geometry = Geometry.structured(points, (*sizes, 1, 1, 1)[:3], False, grid.size)
            return _Target(geometry, grid.dims, order)
        index = np.arange(grid.size, dtype=np.int32)
        if is_cloud or not sizes:
            cells = Cells.uniform(points, shapes.VERTEX, index[:, None], in_cells=False)
        else:
            cells = Cells.between(points, index.reshape(1, *sizes[::-1]))
    if suffix == ".vts":
        raise OptionError("The points are not a structured grid, which .vts needs. Write .vtu or .pvd.")
    return _Target(Geometry.unstructured(cells), grid.dims, order)


def _is_left_handed(points: np.ndarray, sizes: tuple[int, ...]) -> bool:
    """Whether a grid's cells are inside out, so that ParaView's volume integrals would be negative."""
    if len(sizes) != 3:
        return False
    middle = np.ravel_multi_index([(size - 1) // 2 for size in sizes[::-1]], sizes[::-1])
    edges = points[middle + np.array([1, sizes[0], sizes[0] * sizes[1]])] - points[middle]
    return bool(np.linalg.det(edges) < 0)


def _write_series(result: xr.Dataset, target: _Target, to: Destination) -> None:
    path, overwrite = to.path, to.overwrite
    folder = path.with_name(f"{path.stem}_bands")
    if len(set(result["band"].values)) < result.sizes["band"]:
        raise OptionError("Two bands share a centre, which a series cannot tell apart. Export each alone.")
    with staged(path, overwrite=overwrite, size=result["modes"].nbytes) as draft:
        _check_folder(folder, overwrite)
        bands = draft.with_name(folder.name)
        bands.mkdir()
        files = [bands / f"band_{index:05d}{_suffix(target)}" for index in range(result.sizes["band"])]
        _write_files(result, target, files, to.max_memory)
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        listing = ElementTree.SubElement(root, "Collection")
        for centre, file in zip(result["band"].values, files, strict=True):
            entry = {"timestep": repr(float(centre)), "part": "0", "file": f"{folder.name}/{file.name}"}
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


def _write_legacy(result: xr.Dataset, target: _Target, path: Path, max_memory: int) -> None:
    pyvista = import_pyvista()
    xml, legacy = path.with_name(f"modes{_suffix(target)}"), path.with_name("modes.vtk")
    _write_files(result, target, [xml], max_memory)
    # VTK prints its errors and carries on.
    with pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        pyvista.read(xml).save(legacy)
    if any(event.kind == "ERROR" for event in catcher.events):
        raise OSError("VTK could not finish the file")
    os.replace(legacy, path)


def _suffix(target: _Target) -> str:
    return ".vts" if target.geometry.kind == "StructuredGrid" else ".vtu"


def _check_folder(folder: Path, overwrite: bool) -> None:
    if not os.path.lexists(folder):
        return
    if folder.is_symlink() or not folder.is_dir() or not all(map(_BAND_FILE.fullmatch, os.listdir(folder))):
        raise StoreError(f"{folder} is in the way, and is not an earlier export. Choose another name.")
    if not overwrite:
        raise StoreError(f"{folder} exists. Choose another name, or pass overwrite=True (--overwrite).")


def _write_files(result: xr.Dataset, target: _Target, files: Sequence[Path], max_memory: int) -> None:
    """Write one file with all bands, or one for each. Arrays are named as in ``u_f940_mode0_real``."""
    is_single = len(files) == 1
    words = _words(result, target)
    words["band"] = _band_tags(result["band"].values) if is_single and result.sizes["band"] > 1 else []
    # A record's own name stands in where there is no dimension of fields.
    stem = (
        result["variable"].item() if "variable" in result.coords and "variable" not in result.dims else None
    )
    stem = "" if "variable" in result.dims else _safe(stem or result.attrs.get("record_name") or "")
    sources = {key: result[key].variable for key in ("modes", "mean", "weights") if key in result}

    def names(key: str, at: dict[Hashable, int]) -> list[str]:
        own = [words[dim][at[dim]] for dim in words if dim in at and words[dim]]
        name = "_".join(filter(None, (stem, *own, "" if key == "modes" else key)))
        return [f"{name}_real", f"{name}_imag"] if sources[key].dtype.kind == "c" else [name]

    starts = []
    for number, file in enumerate(files):
        bands = slice(None) if is_single else slice(number, number + 1)
        fields: dict[str, np.dtype] = {}
        for key, source in sources.items():
            own = source.isel(band=bands, missing_dims="ignore")
            sizes = {dim: size for dim, size in own.sizes.items() if dim not in target.dims}
            for index in np.ndindex(*sizes.values()):
                at = dict(zip(sizes, index, strict=True))
                fields |= dict.fromkeys(names(key, at), np.empty(0, source.dtype).real.dtype)
        notes = {
            key: result[key].variable.isel(band=bands).transpose(..., "band", "mode", missing_dims="ignore")
            for key in ("band", "frequency", "eigenvalue")
        }
        starts.append(
            start_file(file, target.geometry, fields, {k: v.values.ravel() for k, v in notes.items()})
        )
    for key, source in sources.items():
        for at, values in _arrays(source, target, max_memory):
            for number in [at["band"]] if "band" in at and not is_single else range(len(files)):
                for name, part in zip(names(key, at), (np.real, np.imag), strict=False):
                    fill(files[number], starts[number][name], part(values))


def _words(result: xr.Dataset, target: _Target) -> dict[Hashable, list[str]]:
    """What stands in a name for each index of each dimension that is not space, in the order of the name."""
    words: dict[Hashable, list[str]] = {}
    others = [dim for dim in result["modes"].dims if dim not in (*target.dims, "band", "mode")]
    for dim in (*others, "band", "mode"):
        own = [_safe(f"{dim}{label}" if is_real(result[dim]) else label) for label in result[dim].values]
        # Labels that differ only in what VTK cannot hold are told apart by number.
        words[dim] = []
        for word in own:
            free = (f"{word}{n}" for n in itertools.count(2) if f"{word}{n}" not in (*own, *words[dim]))
            words[dim].append(next(free) if word in words[dim] else word)
    return words


def _safe(label: object) -> str:
    """Older versions of VTK cannot read these characters in a name, and XML cannot hold control codes."""
    return re.sub(r'[<>&"\x00-\x1f]', "_", str(label))


def _band_tags(centres: np.ndarray) -> list[str]:
    """Such as ``f940``, with enough digits to tell the bands apart."""
    for digits in range(6, 18):
        if len(set(tags := [f"f{centre:.{digits}g}" for centre in centres])) == len(centres):
            return tags
    return [f"{tag}_{index}" for index, tag in enumerate(tags)]


def _arrays(
    source: xr.Variable, target: _Target, max_memory: int
) -> Iterator[tuple[dict[Hashable, int], np.ndarray]]:
    """The values on the mesh at each index of the other dimensions, read some megabytes at a time."""
    piece = piece_shape(source, max_memory)
    unit = tuple(size if dim in target.dims else 1 for dim, size in source.sizes.items())
    labelled = [dim for dim in source.dims if dim not in target.dims]
    for box in Chunking.regular(source.shape, grow(unit, source.shape, math.prod(piece))):
        block = source[box].compute().transpose(*labelled, *target.dims).values
        firsts = [box[source.dims.index(dim)].start for dim in labelled]
        for index in np.ndindex(block.shape[: len(labelled)]):
            at = {dim: first + step for dim, first, step in zip(labelled, firsts, index, strict=True)}
            yield at, block[index].ravel()[target.order]
