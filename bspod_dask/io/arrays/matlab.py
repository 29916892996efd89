"""MATLAB files, and among them PIVlab's, which hold a cell array of frames for each quantity."""

from collections.abc import Iterator, Sequence
from functools import partial

import h5py
import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays import hdf5, mat5
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.sources import InFile, InMemory, Region
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading

_MASKED = 0


class _File:
    """The frames of a variable, in either version of the format."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.path, self.is_hdf5 = catalogue.path, catalogue.format.endswith("7.3")

    def names(self) -> set[str]:
        if not self.is_hdf5:
            return {variable.name for variable in mat5.variables(self.path)}
        with h5py.File(self.path, "r") as file:
            return {name for name in file if "MATLAB_empty" not in file[name].attrs}

    def frames(self, name: str, which: slice = slice(None), *, read: bool = True) -> Iterator[np.ndarray]:
        """The frames in `which`. Without `read`, only their shapes are right."""
        if not self.is_hdf5:
            value = mat5.load(self.path, name)
            yield from (value.ravel() if value.dtype == object else [value])[which]
            return
        with reading(self.path), h5py.File(self.path, "r") as file:
            item = file[name]
            cells = [file[ref] for ref in item[()].ravel()[which]] if item.dtype == object else [item][which]
            for cell in cells:
                if "MATLAB_empty" in cell.attrs:
                    yield np.empty((0, 0))
                else:
                    yield (cell[()] if read else np.broadcast_to(0.0, cell.shape)).T

    def text(self, name: str) -> str:
        if not self.is_hdf5:
            return str(mat5.load(self.path, name))
        with h5py.File(self.path, "r") as file:
            return "".join(map(chr, file[name][()].ravel())) if name in file else ""

    def masked(self, name: str, types: str | None, path: str, region: Region) -> np.ndarray:
        """One quantity as (time, row, column), with NaN where the vector is masked."""
        block = np.array(list(self.frames(name, region[0])), np.float64)
        if types:
            block[np.array(list(self.frames(types, region[0]))) == _MASKED] = np.nan
        return block[:, *region[1:]]


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The numeric variables of a file of any version from 5 on."""
    plain = hdf5.catalogue(path, options, matlab=True) if h5py.is_hdf5(path) else mat5.catalogue(path)
    return _as_pivlab(plain) or plain


def _as_pivlab(plain: Catalogue) -> Catalogue | None:
    """The file as PIVlab lays it out, or None if it is not from PIVlab."""
    file = _File(plain)
    names = file.names()
    if not {"x", "y"} <= names or not names & {"u_original", "u_filtered"}:
        return None
    if any(len(entry.shape) > 2 for entry in plain.entries.values()):
        return None
    x, y = (_grid(file, name) for name in ("x", "y"))
    shape = (sum(1 for _ in file.frames("x", read=False)), *x.shape)
    units = file.text("units")
    length, speed = ("m", "m/s") if "[m]" in units else ("px", "px/frame") if "[px]" in units else ("", "")
    dims = ("j", "i")
    if np.all(x == x[:1]) and np.all(y == y[:, :1]):
        dims, x, y = ("y", "x"), x[0], y[:, 0]
    attrs = {"units": length} if length else {}
    entries = {
        n: Entry(InMemory(own), dims if own.ndim == 2 else (n,), attrs) for n, own in (("x", x), ("y", y))
    }
    stages = [stage for stage in ("filtered", "original") if _is_computed(file, names, f"u_{stage}", shape)]
    if not stages:
        raise RecordError(
            f"{file.path} holds no vectors. Analyse the frames in PIVlab and export them again."
        )
    kinds = (f"typevector_{stage}" for stage in stages)
    types = next((name for name in kinds if _is_computed(file, names, name, shape)), None)
    sources = {name: f"{name}_{stages[0]}" for name in "uv"}
    sources |= {name: name for name in sorted(names) if name[:2] in ("u_", "v_")}
    unit = (1, *shape[1:]) if file.is_hdf5 else shape
    for name, stored in sources.items():
        if _is_computed(file, names, stored, shape, required=name in "uv"):
            source = InFile(file.path, partial(file.masked, stored, types), shape, np.dtype(float), unit)
            entries[name] = Entry(source, ("time", *dims), {"units": speed} if speed else {})
    return Catalogue(file.path, "PIVlab .mat", entries, default=("u", "v"))


def _grid(file: _File, name: str) -> np.ndarray:
    frames = file.frames(name)
    first = next(frames)
    for number, frame in enumerate(frames, start=2):
        if not np.array_equal(frame, first):
            raise RecordError(
                f"In {file.path}, the grid of frame {number} differs from the first. "
                "Analyse all frames with the same settings."
            )
    return first.astype(np.float64)


def _is_computed(
    file: _File, names: set[str], name: str, shape: Sequence[int], required: bool = True
) -> bool:
    """Whether `name` has every frame. If it is `required`, having only some is an error."""
    shapes = [frame.shape for frame in file.frames(name, read=False)] if name in names else []
    good = [own == tuple(shape[1:]) for own in shapes] + [False] * (shape[0] - len(shapes))
    if required and any(good) and not all(good):
        raise RecordError(
            f"In {file.path}, {name!r} is missing or on another grid in frame {good.index(False) + 1}. "
            "Apply the same processing to all frames in PIVlab and export them again."
        )
    return all(good)
