"""The sources of an HDF5 virtual dataset. HDF5 itself reads a missing one as the fill value, in silence."""

import contextlib
import itertools
import math
import os
from dataclasses import dataclass
from typing import NamedTuple

import h5py
import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.sources import Region


class _Part(NamedTuple):
    """A source file, and the rows of the virtual dataset between which it lies."""

    file: str
    first: int
    last: float


@dataclass(frozen=True)
class Virtual:
    """The parts of a virtual dataset in the file `path`, and of those that are virtual in turn."""

    path: str
    parts: tuple[_Part, ...]
    missing: str
    covered: float

    @classmethod
    def of(cls, item: h5py.Dataset, *, is_local: bool = True, depth: int = 0) -> "Virtual":
        path, parts, missing, covered = item.file.filename, list[_Part](), "", 0.0
        for space, name, dataset, _ in item.virtual_sources():
            is_open_ended = "%b" in name + dataset or _is_unlimited(space)
            bounds = None if is_open_ended or not item.ndim else space.get_select_bounds()
            rows = (bounds[0][0], bounds[1][0]) if bounds else (0, math.inf)
            covered += math.inf if is_open_ended else space.get_select_npoints()
            # With %b, HDF5 counts the blocks up to the first that is missing.
            for block in itertools.count() if "%b" in name + dataset else [0]:
                own, inner = (text.replace("%b", str(block)).replace("%%", "%") for text in (name, dataset))
                file = _located(own, path) if is_local and own != "." else None
                with h5py.File(file, "r") if file else contextlib.nullcontext() as source:
                    source = item.file if own == "." else source
                    found = source.get(inner) if source else None
                    if not isinstance(found, h5py.Dataset):
                        missing = missing or ("" if block else f"{inner!r} in {own}")
                        break
                    parts += [_Part(os.path.abspath(found.file.filename), *rows)] * (own != ".")
                    if found.is_virtual and depth < 8:
                        nested = cls.of(found, is_local=is_local, depth=depth + 1)
                        parts += [part._replace(first=rows[0], last=rows[1]) for part in nested.parts]
                        missing = missing or nested.missing
        return cls(path if is_local else "", tuple(parts), missing, covered)

    @property
    def files(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(part.file for part in self.parts))

    def fault(self, item: h5py.Dataset, *, has_fill: bool) -> str:
        """Why its values would be wrong, if they would."""
        if self.missing:
            return f"is a virtual dataset whose source {self.missing} is missing. Restore that file beside it"
        if self.covered < item.size and not has_fill and not np.any(item.fillvalue != item.fillvalue):
            return "is a virtual dataset with parts that have no source. Map them, or make its fill value NaN"
        return ""

    def require(self, region: Region) -> None:
        """Check that this process, at this time, sees the sources of `region`."""
        rows = region[0] if region else slice(0, 1)
        for part in self.parts:
            if part.first < rows.stop and part.last >= rows.start and not h5py.is_hdf5(part.file):
                raise RecordError(
                    f"{part.file}, a source of a virtual dataset in {self.path}, is missing or damaged. "
                    "Restore it where every worker can see it."
                )


def _is_unlimited(space: h5py.h5s.SpaceID) -> bool:
    is_regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return is_regular and any(h5py.h5s.UNLIMITED in sizes for sizes in space.get_regular_hyperslab()[2:])


def _located(name: str, path: str) -> str | None:
    """A source file, looked for in the places and order that HDF5 documents for H5Pset_virtual."""
    folder = os.path.dirname(os.path.abspath(path))
    short = os.path.basename(name) if os.path.isabs(name) else name
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", folder).split(os.pathsep)
    places = [os.path.join(own, short) for own in (*filter(None, prefixes), folder, os.getcwd())]
    return next(filter(h5py.is_hdf5, [name] * os.path.isabs(name) + places), None)
