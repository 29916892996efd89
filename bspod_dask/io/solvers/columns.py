"""A solver's scalars, vectors and tensors as named columns, each read when it is asked for."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache

import numpy as np

from bspod_dask.io.names import POSITIONS, canonical, component_names, default_fields


class Columns(Mapping[str, np.ndarray]):
    """`widths` has the number of components of each array, and `load` gives an array by its name."""

    def __init__(self, widths: Mapping[str, int], load: Callable[[str], np.ndarray]) -> None:
        self._load = cache(load)
        self.vectors = [name for name, width in widths.items() if width > 1]
        self.arrays: dict[str, tuple[str, int]] = {}
        # The velocity has the first claim on u, v and w: beside U, a scalar V is the cells' volume.
        for name in sorted(widths, key=lambda name: (widths[name] == 1, name != "U")):
            owns = [canonical(own) for own in component_names(name, widths[name])]
            if any(own in self.arrays or own in POSITIONS for own in owns):
                owns = [name] if len(owns) == 1 else [f"{name}_{axis}" for axis in POSITIONS[: len(owns)]]
            for component, own in enumerate(owns):
                while own in self.arrays or own in POSITIONS:
                    own += "_field"
                self.arrays[own] = (name, component)

    @property
    def defaults(self) -> list[str]:
        return default_fields(name for name in self if canonical(name) == name)

    def __getitem__(self, column: str) -> np.ndarray:
        name, component = self.arrays[column]
        values = self._load(name)
        return values.reshape(len(values), -1)[:, component]

    def __contains__(self, column: object) -> bool:
        return column in self.arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self.arrays)

    def __len__(self) -> int:
        return len(self.arrays)

    def count_of(self, wanted: tuple[str, ...] | None) -> int:
        """How many of the variables that a user asked for are here."""
        known = {word.lower() for column, (name, _) in self.arrays.items() for word in (column, name)}
        return sum(canonical(name).lower() in known for name in wanted or ())
