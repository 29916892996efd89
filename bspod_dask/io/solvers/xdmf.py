"""Where VTK would misread the XDMF files of FEniCS and meshio."""

import os
import re
from functools import lru_cache
from xml.etree import ElementTree
from xml.sax.saxutils import escape

# The file in an item such as <DataItem>run.h5:/mesh/points</DataItem>.
HDF5_FILE = r"(?<=>)\s*+([^<>\n]+)(?=:[^:<>]*</DataItem)"


def in_double(path: str) -> str | None:
    """XDMF with the precision of its HDF5 arrays stated. FEniCS omits it, and the default is single."""
    with open(path, encoding="utf-8", errors="replace") as file:
        # DOLFINx writes an address under which the XML parser does not know its includes.
        text = file.read().replace("https://www.w3.org/2001/XInclude", "http://www.w3.org/2001/XInclude")
    unstated = r"<DataItem(?![^>]*(?:Precision|Type\s*=\s*.(?:U?Int|U?Char)))(?=[^>]*Format\s*=\s*.HDF)"
    text, count = re.subn(unstated, '<DataItem Precision="8"', text)
    folder = os.path.dirname(path)
    if not count or re.search(r"href|Format\s*=\s*.Binary", text) or not folder.isascii() or ":" in folder:
        return None
    return re.sub(HDF5_FILE, lambda name: os.path.join(escape(folder), name[1]), text)


@lru_cache(maxsize=1)
def has_times(path: str, state: str) -> list[bool]:
    """For each grid of the file. Beside a series, VTK fills a bare mesh with the first time's values."""
    grids = ElementTree.parse(path).getroot().findall("Domain[1]/Grid")
    return [grid.find(".//Time") is not None for grid in grids]
