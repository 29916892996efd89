"""Small sets of arrays that the client and the tasks leave for each other: inputs, and finished work."""

import io
from dataclasses import dataclass, field

import numpy as np

from bspod_dask.storage.locations import Damaged, Location
from bspod_dask.storage.pieces import read_only_piece, write_pieces

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class ArrayFiles:
    """Kept as .npz files, each with a checksum, in `place`, or in memory if there is none."""

    place: Location | None
    held: dict[str, Arrays] = field(default_factory=dict)

    def put(self, name: str, arrays: Arrays) -> None:
        if self.place is None:
            self.held[name] = arrays
            return
        content = io.BytesIO()
        np.savez(content, **arrays)  # type: ignore[arg-type]
        write_pieces(self.place, name, [[np.frombuffer(content.getbuffer(), np.uint8)]])

    def find(self, name: str) -> Arrays | None:
        """The arrays, or None if they are missing or damaged."""
        if self.place is None:
            return self.held.get(name)
        if (content := read_only_piece(self.place, name)) is None:
            return None
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return dict(arrays)

    def get(self, name: str) -> Arrays:
        if self.place is None:
            return self.held[name]
        if (arrays := self.find(name)) is None:
            raise Damaged.at(self.place / name, "is missing or does not match its checksum")
        return arrays

    def numbers(self, stage: str) -> set[int]:
        """The tasks of a stage that left a note."""
        names = (self.place / stage).names() if self.place else []
        return {int(name) for name in names if name.isdigit()}
