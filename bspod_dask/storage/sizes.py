"""Byte counts as people write them."""

import math
from numbers import Real

from dask.utils import parse_bytes

from bspod_dask.errors import OptionError


def parse_size(size: str | float, name: str = "max_memory") -> int:
    """Bytes in `"2GB"`, `"512 MiB"` or a number."""
    try:
        usable = any(c.isdigit() for c in size) if isinstance(size, str) else isinstance(size, Real)
        value = parse_bytes(size) if usable and not isinstance(size, bool) else 0
    except (ValueError, OverflowError):
        value = 0
    if value <= 0:
        raise OptionError(f"{name}={size!r} is not a size. Give a positive one, such as '2GB' or '512MB'.")
    return value


def format_size(size: float, *, up: bool = False) -> str:
    """Three digits and a decimal unit. With `up`, never less than `size`."""
    units = ("B", "kB", "MB", "GB", "TB", "PB")
    if size >= 1000:
        step = 10 ** (int(math.log10(size)) - 2)
        size = (math.ceil if up else round)(size / step) * step
    power = min(int(math.log10(max(size, 1))) // 3, len(units) - 1)
    return f"{size / 1000**power:g}{units[power]}"
