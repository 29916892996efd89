"""Scratch files made of pieces, each followed by a checksum, so that one piece can be read and trusted."""

from collections.abc import Iterable, Iterator

import numpy as np
import xxhash

from bspod_dask.storage.locations import Damaged, Location

CHECKSUM_BYTES = 8


def write_pieces(place: Location, name: str, pieces: Iterable[Iterable[np.ndarray]]) -> None:
    """Write each piece, given as contiguous parts. A part may reuse the memory of the one before."""

    def content() -> Iterator[np.ndarray | bytes]:
        offset = 0
        for piece in pieces:
            checksum = _checksum(name, offset)
            for part in piece:
                checksum.update(_bytes(part))
                offset += part.nbytes
                yield part
            offset += CHECKSUM_BYTES
            yield checksum.digest()

    place.write(name, content())


def read_piece(place: Location, name: str, offset: int, parts: Iterable[np.ndarray]) -> None:
    """Fill the contiguous `parts`, one after another, with the piece that starts at `offset`."""
    checksum, stored = _checksum(name, offset), np.empty(CHECKSUM_BYTES, np.uint8)
    for part in parts:
        place.read_into(name, offset, part)
        checksum.update(_bytes(part))
        offset += part.nbytes
    place.read_into(name, offset, stored)
    if checksum.digest() != stored.tobytes():
        raise Damaged.at(place / name, "does not match its checksum")


def read_only_piece(place: Location, name: str) -> bytes | None:
    """The content of a file of one piece, or None if it is missing or damaged."""
    content, checksum = place.read(name) or b"", _checksum(name, 0)
    checksum.update(piece := content[:-CHECKSUM_BYTES])
    return piece if checksum.digest() == content[-CHECKSUM_BYTES:] else None


def _checksum(name: str, offset: int) -> "xxhash.xxh3_64":
    """Begun with the piece's address, so that a sound piece in the wrong place fails too."""
    return xxhash.xxh3_64(f"{name} {offset}".encode())


def _bytes(part: np.ndarray) -> memoryview:
    return part.reshape(-1).view(np.uint8).data
