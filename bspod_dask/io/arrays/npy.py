"""NumPy's .npy and .npz files."""

import io
import struct
import zipfile
import zlib

from numpy.lib import format as npy

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.streams import Stream, array_at
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import open_binary, shown


def catalogue(path: str, options: ReadOptions) -> Catalogue:
    """The arrays in the file. That of a .npy file has no name of its own, and is called ``data``."""
    with open_binary(path) as file:
        if file.read(2) != b"PK":
            if isinstance(found := _entry(Stream.whole(path)), str):
                raise RecordError(f"{shown(path)} holds {found}. Save a plain numeric array.")
            return Catalogue(path, "NumPy", {"data": found})
        streams = {}
        for member in zipfile.ZipFile(file).infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise RecordError(f"{shown(path)} is not packed as NumPy does it. Save it with numpy.savez.")
            # The header before each file has lengths of its own for the name and the extra field.
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            wbits = -zlib.MAX_WBITS if member.compress_type else None
            streams[member.filename] = Stream(path, start, member.compress_size, wbits, member.CRC)
    members = {name.removesuffix(".npy"): _entry(stream) for name, stream in streams.items()}
    entries = {name: own for name, own in members.items() if isinstance(own, Entry)}
    left_out = {name: own for name, own in members.items() if isinstance(own, str)}
    return Catalogue(path, "NumPy .npz", entries, left_out=left_out)


def _entry(stream: Stream) -> Entry | str:
    """The array, or the reason why it is not read."""
    with stream.opened() as cursor:
        is_first_version = npy.read_magic(io.BytesIO(cursor.read(0, 8))) == (1, 0)
        length = cursor.read(8, 2 if is_first_version else 4)
        header = length + cursor.read(8 + len(length), int.from_bytes(length, "little"))
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(io.BytesIO(header))
    if dtype.kind not in "biufcmM":
        return f"values of type {dtype}, not numbers"
    return Entry(array_at(stream, [(8 + len(header), dtype)], shape, dtype, fortran=fortran))
