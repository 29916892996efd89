"""Which files a lazy array reads, so that a resumed job can tell cheaply whether they changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Origin:
    """The files, folders or URLs that hold all of an array's values."""

    paths: tuple[str, ...]
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)


# Keyed by Dask's name for the array, which changes with any operation on it.
_ORIGINS: dict[str, Origin] = {}


def declare_origin(
    array: Any, paths: Sequence[str], storage_options: Mapping[str, Any] | None = None
) -> None:
    """Note that the Dask `array` is a function of the contents of `paths` and of its own name."""
    _ORIGINS[array.name] = Origin(tuple(paths), storage_options)


def origin_of(array: Any) -> Origin | None:
    """The declared origin of a Dask array, if it has not been operated on since."""
    return _ORIGINS.get(getattr(array, "name", ""))


def origins_in(array: Any) -> list[Origin]:
    """The declared origins of all the Dask arrays that `array` is computed from."""
    return [_ORIGINS[name] for name in getattr(array.dask, "layers", ()) if name in _ORIGINS]
