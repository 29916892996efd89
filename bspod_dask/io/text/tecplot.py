"""Tecplot's header and its ways of laying out a zone."""

import math
import re

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.text.numbers import Rows, parse_rows, parse_stream

_VARIABLES = re.compile(
    r'\bvariables\s*=((?:"[^"]*"|[^"])*?)(?:\b(?:zone|datasetauxdata|varauxdata|filetype|title)\b|\Z)', re.I
)


def titles(preamble: str) -> list[str] | None:
    """The titles of the variables, or None if the header is not Tecplot's."""
    match = _VARIABLES.search(_uncommented(preamble))
    if not match:
        return None
    names = [quoted or word for quoted, word in re.findall(r'"([^"]*)"|([^\s,;"]+)', match[1])]
    # PIVview keeps the units in its comments.
    units = dict(re.findall(r"(?im)^# var *\d+: '(.*)' .*\[(.*)\]", preamble))
    return [f"{name} [{units[name]}]" if name in units else name for name in names]


def parse_zone(
    preamble: str, rows: Rows, width: int, decimal: str | None
) -> tuple[list[np.ndarray], tuple[int, ...] | None]:
    """The columns of the file's one zone, and its shape if it is ordered."""
    keywords = re.sub(r'"[^"]*"', '""', _uncommented(preamble)).lower()
    zone = dict(re.findall(r"(\w+)\s*=\s*(\w+)", keywords.rpartition("zone ")[2]))
    has_more_zones = (b"Z" in rows.body or b"z" in rows.body) and b"zone" in rows.body.lower()
    if has_more_zones or "cellcentered" in keywords:
        raise RecordError(
            f"{rows.path} has several zones or cell-centred values. "
            "Export one zone to each file, with its values at the nodes."
        )
    nodes = zone.get("n") or zone.get("nodes")
    shape = None if nodes or "i" not in zone else tuple(int(zone[key]) for key in "kji" if key in zone)
    count = int(nodes) if nodes else math.prod(shape) if shape else None
    by_block = "block" in zone.get("f", "") + zone.get("datapacking", "")
    if not nodes and not by_block and sum(map(bool, rows.first())) == width:
        columns = parse_rows(rows, width, decimal)
        require_count(len(columns[0]), count, rows.path)
        return columns, shape
    values = parse_stream(rows, decimal)
    count = count or len(values) // width
    # The nodes of a finite-element zone are followed by its elements, as whole node numbers.
    elements = values[count * width :]
    n_elements = int(zone.get("e") or zone.get("elements") or 1)
    is_complete = len(elements) > 0 and len(elements) % n_elements == 0 and not np.any(elements % 1)
    if len(values) < count * width or (not is_complete if nodes else len(elements)):
        raise RecordError(
            f"{rows.path} holds {len(values)} numbers, which does not fit the {count} points of {width} "
            "variables that its header declares. It is truncated or damaged: export it again."
        )
    values = values[: count * width]
    return list(values.reshape(width, count) if by_block else values.reshape(count, width).T), shape


def require_count(found: int, declared: int | None, path: str) -> None:
    """Refuse a table whose header declares another number of rows."""
    if declared is not None and found != declared:
        raise RecordError(
            f"{path} has {found} rows, but its header declares {declared}. "
            "It is truncated or damaged: export it again."
        )


def _uncommented(preamble: str) -> str:
    return re.sub(r"(?m)^\s*#.*", "", preamble)
