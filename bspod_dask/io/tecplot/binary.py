"""Tecplot's binary ``.plt`` files, through tecio-python, whose reader of these needs no Tecplot library."""

import functools
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.formats import Files
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import reading, token
from bspod_dask.io.snapshots.snapshot import Stamp
from bspod_dask.io.tecplot.zones import ELEMENTS, Content, Zone, open_zones
from bspod_dask.io.text.dialects import Dialect
from bspod_dask.io.text.header import units_of

if TYPE_CHECKING:
    from tecio import TecplotPltReader

_BINARY = Dialect("Tecplot binary", "")


@dataclass(frozen=True)
class _Zone(Zone):
    path: str
    number: int

    def values(self) -> list[np.ndarray]:
        columns = []
        for at, variable in enumerate(_reader(self.path).zones[self.number].variables):
            size, values = self.n_cells if at in self.centred else self.n_nodes, variable.get_values()
            if values is not None and values.size != size:
                raise RecordError(
                    f"{self.path} is truncated or damaged in zone {self.title!r}. Copy it again."
                )
            columns.append(
                np.full(size, np.nan, np.float32) if values is None else _floats(values.ravel("F"))
            )
        return columns

    def node_map(self) -> np.ndarray:
        zone = _reader(self.path).zones[self.number]
        # The library keeps each map that it has read, so those that are shared are asked of their owner.
        return (
            zone if zone.shared_connectivity is None else _reader(self.path).zones[zone.shared_connectivity]
        ).node_map


def open_binary(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in Tecplot's binary files."""
    return open_zones(files, options, _load, _stamp)


def _floats(values: np.ndarray) -> np.ndarray:
    return values.astype(np.result_type(np.float32, values.dtype.newbyteorder("=")), copy=False)


def _reader(path: str) -> "TecplotPltReader":
    with reading(path):
        return _cached_reader(path, token([path]))


@functools.lru_cache(maxsize=2)
def _cached_reader(path: str, version: str) -> "TecplotPltReader":
    """Opening reads the header of every zone, which must not be done again for each."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "tecio.libtecio")  # the library that only writing needs
            from tecio import TecplotPltReader
    except ImportError as error:
        # The package that is called tecio is another one.
        raise RecordError(
            f"Reading {path} needs tecio-python. Install it with: pip install tecio-python"
        ) from error
    return TecplotPltReader(path)


def _load(path: str, options: ReadOptions) -> Content:
    reader, zones = _reader(path), []
    with reading(path):
        is_transient = any(zone.strand_id > 0 for zone in reader.zones)
        for number, zone in enumerate(reader.zones):
            kind = zone.zone_type.name.lower()
            element, shape = ("", tuple(zone.dimensions[::-1])) if kind == "ordered" else (kind[2:], None)
            if element and element not in ELEMENTS:
                raise RecordError(
                    f"{path} has elements of the type {element!r}. Export it with linear elements."
                )
            centred = [
                at for at, own in enumerate(zone.variables) if own.value_location.name == "CELL_CENTERED"
            ]
            time = None if is_transient and zone.strand_id <= 0 else zone.solution_time
            sizes = zone.num_nodes, zone.num_elements
            zones.append(_Zone(zone.title, time, shape, element, *sizes, frozenset(centred), path, number))
    titles = tuple(reader.variables)
    if options.columns and len(options.columns) != len(titles):
        raise OptionError(f"columns= has {len(options.columns)} names, but {path} has {len(titles)} columns.")
    if not zones:
        raise RecordError(f"{path} has no zones. Export it again.")
    return Content(path, units_of(options.columns or titles, path), _BINARY, zones)


def _stamp(path: str, options: ReadOptions) -> Stamp | None:
    times = [zone.time for zone in _load(path, options).zones if zone.time is not None]
    return Stamp(times[0], "") if times else None
