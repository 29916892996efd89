"""The start of a file, from which its format is told."""

import bz2
import contextlib
import lzma
import os
import zipfile
import zlib
from dataclasses import dataclass
from typing import IO

from bspod_dask.io.paths import archive, file_system, in_zip, is_url, open_binary, reading

UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")
_BYTES = 4104
# bzip2 gives nothing until it has a whole block.
_PACKED_BYTES = 2**20


@dataclass(frozen=True)
class Head:
    """A file or folder. `data` is a file's first bytes, and `text` its first text, unpacked, if any."""

    path: str
    data: bytes = b""
    text: bytes = b""
    is_folder: bool = False

    @classmethod
    def of(cls, path: str) -> "Head":
        with reading(path):
            if _is_folder(path):
                return cls(path, is_folder=True)
            with open_binary(path) as file:
                data = file.read(_BYTES)
                text = _unpacked(data, file)
        if text.startswith(UTF16_MARKS) or utf16_without_mark(text):
            text = text.replace(b"\x00", b"")
        is_text = b"\x00" not in text and text.strip()
        return cls(path, data, text.removeprefix(b"\xef\xbb\xbf") if is_text else b"")

    def has_suffix(self, *suffixes: str) -> bool:
        """Whether it is a file whose name ends in one of `suffixes`, in any case."""
        return not self.is_folder and self.path.lower().endswith(suffixes)

    def holds(self, *names: str) -> bool:
        """Whether it is a folder with a file at one of these relative paths."""
        if self.is_folder and (inside := in_zip(self.path)):
            return any(zipfile.Path(archive(inside[0])).joinpath(inside[1], name).exists() for name in names)
        return self.is_folder and any(os.path.isfile(os.path.join(self.path, name)) for name in names)

    def zipped(self) -> list[str]:
        """The names inside it, if it is a zip archive."""
        if not self.data.startswith(b"PK\x03\x04"):
            return []
        with reading(self.path), open_binary(self.path) as file, zipfile.ZipFile(file) as packed:
            return packed.namelist()


def utf16_without_mark(head: bytes) -> str | None:
    """The codec of UTF-16 text that lacks a byte-order mark, in which every other byte is zero."""
    even, odd = head[0:16:2], head[1:16:2]
    if len(odd) == 8 and not any(odd) and all(even):
        return "utf-16-le"
    return "utf-16-be" if len(odd) == 8 and not any(even) and all(odd) else None


def _is_folder(path: str) -> bool:
    if inside := in_zip(path):
        try:
            return archive(inside[0]).getinfo(inside[1]).is_dir()
        except KeyError:
            return True
    if not is_url(path):
        return os.path.isdir(path)
    # A web server answers for a folder with a page of links, with an error, or not at all.
    system, name = file_system(path)
    with contextlib.suppress(FileNotFoundError, PermissionError, IsADirectoryError):
        about = system.info(name)
        return about["type"] != "file" or not about["size"] or about.get("mimetype") == "text/html"
    return True


def _unpacked(data: bytes, file: IO[bytes]) -> bytes:
    """The first bytes of what a compressed file holds, or else `data`."""
    if not data.startswith((b"\x1f\x8b", b"BZh", b"\xfd7zXZ")):
        return data
    kinds = {0x1F: zlib.decompressobj(31), ord("B"): bz2.BZ2Decompressor(), 0xFD: lzma.LZMADecompressor()}
    with contextlib.suppress(OSError, zlib.error, lzma.LZMAError):
        return kinds[data[0]].decompress(data + file.read(_PACKED_BYTES), _BYTES)  # type: ignore[attr-defined]
    return data
