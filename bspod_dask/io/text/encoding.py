"""The one place where text files are decoded."""

import io
from typing import BinaryIO

from bspod_dask.io.sniff import UTF16_MARKS, utf16_without_mark

_UTF8_MARK = b"\xef\xbb\xbf"


def read_text(path: str, size: int = -1) -> bytes:
    """The file's first `size` bytes, with plain newlines and in an encoding that extends ASCII."""
    with open(path, "rb") as file:
        raw = file.read(size)
    if codec := _wide_codec(raw):
        raw = raw.decode(codec, "replace").encode()
    raw = raw.removeprefix(_UTF8_MARK)
    if b"\r" in raw:
        raw = raw.replace(b"\r", b"" if b"\n" in raw else b"\n")
    return raw.removesuffix(b"\x1a")


def open_text(path: str) -> BinaryIO:
    """The file for reading line by line. Only an unusual encoding makes it load whole."""
    with open(path, "rb") as file:
        head = file.read(4096)
    is_plain = not _wide_codec(head) and not head.startswith(_UTF8_MARK) and b"\n" in head
    return open(path, "rb") if is_plain else io.BytesIO(read_text(path))


def as_str(line: bytes) -> str:
    """A line as UTF-8 if it is valid as that, else as Windows-1252."""
    try:
        text = line.decode()
    except UnicodeDecodeError:
        text = line.decode("cp1252", "replace")
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")


def _wide_codec(head: bytes) -> str | None:
    return "utf-16" if head.startswith(UTF16_MARKS) else utf16_without_mark(head)
