"""The start of a file, from which its format is told."""

import os
from dataclasses import dataclass

from bspod_dask.io.paths import is_url, reading

UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")


@dataclass(frozen=True)
class Head:
    """A file or folder. `data` is a file's first bytes, and `text` the same if they are text, else empty."""

    path: str
    data: bytes = b""
    text: bytes = b""

    @classmethod
    def of(cls, path: str) -> "Head":
        if is_url(path) or os.path.isdir(path):
            return cls(path)
        with reading(path), open(path, "rb") as file:
            data = file.read(4104)
        text = (
            data.replace(b"\x00", b"") if data.startswith(UTF16_MARKS) or utf16_without_mark(data) else data
        )
        return cls(
            path, data, b"" if b"\x00" in text or not text.strip() else text.removeprefix(b"\xef\xbb\xbf")
        )

    def has_suffix(self, *suffixes: str) -> bool:
        """Whether it is a file whose name ends in one of `suffixes`, in any case."""
        return self.path.lower().endswith(suffixes) and os.path.isfile(self.path)

    def holds(self, *names: str) -> bool:
        """Whether it is a folder with a file at one of these relative paths."""
        return not self.data and any(os.path.isfile(os.path.join(self.path, name)) for name in names)


def utf16_without_mark(head: bytes) -> str | None:
    """The codec of UTF-16 text that lacks a byte-order mark, in which every other byte is zero."""
    even, odd = head[0:16:2], head[1:16:2]
    if len(odd) == 8 and not any(odd) and all(even):
        return "utf-16-le"
    return "utf-16-be" if len(odd) == 8 and not any(even) and all(odd) else None
