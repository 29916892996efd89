"""The one place where text files are unpacked and decoded, whole or a span of lines at a time."""

import bz2
import functools
import gzip
import lzma
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bspod_dask.io.paths import reading, token
from bspod_dask.io.sniff import utf16_without_mark
from bspod_dask.io.text import workbook

SPAN_BYTES = 2**20
_HEAD_BYTES = 2**17
_MOST_HEAD_BYTES = 2**23
_UTF8_MARK = b"\xef\xbb\xbf"
_WIDE_CODECS = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}
_PACKERS = {b"\x1f\x8b\x08": gzip, b"BZh": bz2, b"\xfd7z": lzma}
_COPYING = threading.Lock()


@dataclass(frozen=True)
class Span:
    """Whole lines of a file, from byte `start` and line number `line` on. `codec` is set for UTF-16."""

    path: str
    start: int
    stop: int
    line: int
    codec: str | None

    def read(self) -> bytes:
        """The lines, as `read_text` gives them."""
        return _plain(_read(self.path, self.start, self.stop - self.start), self.codec)

    def cut(self, outline: bytes, start: int, stop: int) -> "Span":
        """The part between two positions in the span's `outline`."""
        unit = 2 if self.codec else 1
        line = self.line + outline.count(b"\n", 0, start)
        return Span(self.path, self.start + unit * start, self.start + unit * stop, line, self.codec)


def read_text(path: str, size: int = -1) -> bytes:
    """The file's first `size` bytes, with plain newlines and in an encoding that extends ASCII."""
    raw = _read(path, 0, size)
    return _plain(raw, _wide_codec(raw))


def read_top(path: str) -> bytes:
    """Enough whole lines for a table's header and first rows, however wide the table is."""
    size = _HEAD_BYTES
    while len(raw := _read(path, 0, size)) == size and size < _MOST_HEAD_BYTES:
        if any(raw.count(mark, 0, end) > 64 for end in (2**13, size) for mark in b"\n\r"):
            break
        size *= 4
    text = _plain(raw, _wide_codec(raw))
    return text[: text.rfind(b"\n") + 1] if len(raw) == size else text


def spans(path: str, first_line: int = 1) -> Iterator[tuple[Span, bytes]]:
    """The file from `first_line` on, in spans of about `SPAN_BYTES`.

    Each comes with its outline, which has one byte for each character and is right for those in ASCII.
    """
    codec = _wide_codec(_read(path, 0, 16))
    start, line, size = 0, 1, SPAN_BYTES
    while raw := _read(path, start, size):
        outline = _outline(raw, codec)
        end = outline.rfind(b"\n") + 1 if len(raw) == size else len(outline)
        if len(raw) == size and end in (0, len(outline)) and outline.count(b"\n") < 2:
            size *= 2  # one line is longer, or only the first half of its CR LF was read
            continue
        if not end:
            return
        whole, skip = Span(path, start, start, line, codec), 0
        for _ in range(min(first_line - line, outline.count(b"\n") + 1)):
            skip = outline.find(b"\n", skip) + 1 or end
        span = whole.cut(outline, skip, end)
        if skip < end:
            yield span, outline[skip:end]
        start, line = span.stop, line + outline.count(b"\n")


def as_str(line: bytes) -> str:
    """A line as UTF-8 if it is valid as that, else as Windows-1252."""
    try:
        text = line.decode()
    except UnicodeDecodeError:
        text = line.decode("cp1252", "replace")
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")


def _wide_codec(head: bytes) -> str | None:
    return _WIDE_CODECS.get(head[:2]) or utf16_without_mark(head)


def _plain(raw: bytes, codec: str | None) -> bytes:
    if codec:
        raw = raw.decode(codec, "replace").encode()
    raw = raw.removeprefix(_UTF8_MARK)
    if b"\r" in raw:
        raw = raw.replace(b"\r", b"" if b"\n" in raw else b"\n")
    return raw.removesuffix(b"\x1a")


def _outline(raw: bytes, codec: str | None) -> bytes:
    if codec:
        codes = np.frombuffer(raw, "<u2" if codec.endswith("le") else ">u2", len(raw) // 2)
        raw = codes.clip(max=255).astype(np.uint8).tobytes()
    return raw if b"\n" in raw else raw.replace(b"\r", b"\n")


def _read(path: str, start: int, size: int) -> bytes:
    with reading(path), open(path, "rb") as file:
        magic = file.read(4)
        packer = _PACKERS.get(magic[:3])
        if not packer and magic != workbook.SIGNATURE:
            file.seek(start)
            # Asking for more than there is would allocate all of it.
            return file.read(min(size, os.fstat(file.fileno()).st_size))
        if packer and not start:
            with packer.open(path) as unpacked:
                return unpacked.read(size)
        with _COPYING:
            copy = _copy(path, magic, token([path]))
            copy.file.seek(start)
            return copy.file.read(size)


class _Copy:
    """A temporary file that goes when it is no longer needed, or with the process."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)


@functools.lru_cache(maxsize=4)
def _copy(path: str, magic: bytes, version: str) -> _Copy:
    """The file as plain text. A packed stream has no random access, so each process unpacks it once."""
    copy = _Copy()
    if magic == workbook.SIGNATURE:
        copy.file.writelines(workbook.lines(path))
    else:
        with _PACKERS[magic[:3]].open(path) as unpacked:
            shutil.copyfileobj(unpacked, copy.file)
    return copy
