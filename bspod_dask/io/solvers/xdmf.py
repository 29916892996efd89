"""Where VTK would misread the XDMF files of FEniCS, meshio and ParaView."""

import os
import re
from functools import lru_cache
from xml.etree import ElementTree
from xml.sax.saxutils import escape, unescape

import h5py
import numpy as np

from bspod_dask.errors import RecordError

# The file in an item such as <DataItem>run.h5:/mesh/points</DataItem>.
HDF5_FILE = r"(?<=>)\s*+([^<>\n]+)(?=:[^:<>]*</DataItem)"
# The XDMF 3 library, through which ParaView writes, says Type where others say AttributeType.
_UNTYPED = re.compile(
    r'<Topology Dimensions="(?P<mesh>[\d ]+)"'
    r'|(?P<start><Attribute\s[^>]*\sType=")(?:None|Scalar)'
    r'(?P<rest>"[^>]*>\s*<DataItem\s[^>]*Dimensions="(?P<shape>[\d ]+)")'
)
_TYPES = {"1": "Scalar", "2": "Vector", "3": "Vector", "6": "Tensor6", "9": "Tensor"}
# A list of mixed cells that claims as many cells as it has numbers.
_MISCOUNTED = re.compile(
    r'(?<=<Topology Dimensions=")(\d+)(" Type="Mixed">\s*<DataItem\s[^>]*Dimensions="\1"[^>]*>)([^<]+)'
)
# The corners of each kind of cell. Those of the first three kinds follow their own count.
_CORNERS = {1: 0, 2: 0, 3: 0, 4: 3, 5: 4, 6: 4, 7: 5, 8: 6, 9: 8}
_CORNERS |= {34: 3, 35: 9, 36: 6, 37: 8, 38: 10, 39: 13, 40: 15, 41: 18, 48: 20, 49: 24, 50: 27}
# A group of blocks whose time only the blocks state. VTK would give the first group at every time.
_GRID = r"<Grid\s(?![^>]*Temporal)[^>]*>\s*"
_UNTIMED = re.compile(rf"({_GRID})(?=(?:{_GRID})+(<Time\s+Value=[^>]*/>))")
OTHER_FORM = "If ParaView wrote it, save the series as .pvd instead."


def repaired(path: str) -> str | None:
    """XDMF that states the types, counts, times and precision that VTK needs, if the file does not.

    FEniCS omits the precision, and the default is single.
    """
    with open(path, encoding="utf-8", errors="replace") as file:
        # DOLFINx writes an address under which the XML parser does not know its includes.
        text = file.read().replace("https://www.w3.org/2001/XInclude", "http://www.w3.org/2001/XInclude")
    unstated = r"<DataItem(?![^>]*(?:Precision|Type\s*=\s*.(?:U?Int|U?Char)))(?=[^>]*Format\s*=\s*.HDF)"
    text, count = re.subn(unstated, '<DataItem Precision="8"', text)
    text, written = _with_counts(_with_types(text), path), text
    text, untimed = _UNTIMED.subn(r"\1\2", text) if "Temporal" in text else (text, 0)
    folder = os.path.dirname(path)
    if not count and text == written:
        return None
    if re.search(r"href|Format\s*=\s*.Binary", text) or not folder.isascii() or ":" in folder:
        if untimed:
            raise RecordError(f"{path} has groups of blocks with no time of their own. {OTHER_FORM}")
        return None
    return re.sub(HDF5_FILE, lambda name: os.path.join(escape(folder), name[1]), text)


def _with_types(text: str) -> str:
    """ParaView calls a field None or Scalar whatever its components, which are an axis beyond the mesh's."""
    rank = 1

    def typed(found: re.Match[str]) -> str:
        nonlocal rank
        if found["mesh"]:
            rank = len(found["mesh"].split())
            return found[0]
        shape = found["shape"].split()
        kind = _TYPES.get(shape[-1], "Matrix") if len(shape) > rank else "Scalar"
        return found["start"] + kind + found["rest"]

    return _UNTYPED.sub(typed, text)


def _with_counts(text: str, path: str) -> str:
    """ParaView gives the length of a list of mixed cells as their number, and VTK would read past its end."""
    counts: dict[str, int] = {}

    def counted(found: re.Match[str]) -> str:
        length, tags, content = found.groups()
        # Every time repeats the mesh.
        if length not in counts:
            counts[length] = _count_cells(_numbers(content, path), path)
        return f"{counts[length]}{tags}{content}"

    return _MISCOUNTED.sub(counted, text)


def _numbers(content: str, path: str) -> np.ndarray:
    name, colon, inside = unescape(content).strip().rpartition(":")
    if not colon:
        return np.array(content.split(), np.int64)
    with h5py.File(os.path.join(os.path.dirname(path), name), "r") as file:
        return np.asarray(file[inside], np.int64)


def _count_cells(stream: np.ndarray, path: str) -> int:
    numbers, at, count = stream.data, 0, 0
    while at < len(numbers) - 1 and numbers[at] in _CORNERS:
        at, count = at + 1 + (_CORNERS[numbers[at]] or 1 + max(0, numbers[at + 1])), count + 1
    if at != len(numbers):
        raise RecordError(f"{path} has polyhedra, or other cells that VTK cannot read in XDMF. {OTHER_FORM}")
    return count


@lru_cache(maxsize=1)
def has_times(path: str, state: str) -> list[bool]:
    """For each grid of the file. Beside a series, VTK fills a bare mesh with the first time's values."""
    grids = ElementTree.parse(path).getroot().findall("Domain[1]/Grid")
    return [grid.find(".//Time") is not None for grid in grids]
