"""Small sets of arrays that the client and the tasks leave for each other: inputs, and finished work."""

import io
import zipfile
from dataclasses import dataclass, field

import numpy as np

from bspod_dask.errors import StoreError
from bspod_dask.storage.locations import Location

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class ArrayFiles:
    """Kept as checksummed .npz files in `place`, or in memory if there is none."""

    place: Location | None
    held: dict[str, Arrays] = field(default_factory=dict)

    def put(self, name: str, arrays: Arrays) -> None:
        if self.place is None:
            self.held[name] = arrays
            return
        content = io.BytesIO()
        np.savez(content, **arrays)  # type: ignore[arg-type]
        self.place.write(name, [np.frombuffer(content.getbuffer(), np.uint8)])

    def find(self, name: str) -> Arrays | None:
        """The arrays, or None if they are missing or damaged."""
        if self.place is None:
            return self.held.get(name)
        try:
            with np.load(io.BytesIO(self.place.read(name) or b""), allow_pickle=False) as arrays:
                return dict(arrays)
        except (ValueError, EOFError, OSError, zipfile.BadZipFile):
            return None

    def get(self, name: str) -> Arrays:
        if (arrays := self.find(name)) is None:
            raise StoreError(
                f"The scratch file {self.place}/{name} is missing or damaged. Run the same job again."
            )
        return arrays

    def numbers(self, stage: str) -> set[int]:
        """The tasks of a stage that left a note."""
        names = (self.place / stage).names() if self.place else []
        return {int(name) for name in names if name.isdigit()}
