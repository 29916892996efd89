"""What sets each program's text export apart from plain columns."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

Rule = Callable[[np.ndarray], np.ndarray]

# Which values of a column mark a vector as rejected or masked. Substituted vectors are kept.
FLAG_RULES: Mapping[str, Rule] = {
    "flags": lambda flags: flags == 1,
    "mask": lambda mask: mask != 0,
    "chc": lambda choice: choice < 0,
    "vector type": lambda kind: kind == 0,
    "isnan": lambda is_nan: is_nan != 0,
    "isvalid": lambda valid: valid == 0,
    "vtkvalidpointmask": lambda valid: valid == 0,
}


@dataclass(frozen=True)
class Dialect:
    """A kind of table. The patterns are searched for in the lines above the numbers.

    Attributes
    ----------
    label, signature : str
        The name, and the pattern that tells this dialect.
    size : str
        A pattern whose groups multiply to the number of rows.
    stamp : str
        A pattern whose group is the snapshot's true time, in `time_unit`.
    flags : mapping
        Rules for flag columns, besides `FLAG_RULES`.
    units : mapping
        Units that the program implies.
    step : str
        A pattern whose group is the time from one row to the next, in `time_unit`.
    zero_is_masked : bool
        Whether a vector of exactly zero is masked.
    unfit : mapping
        Patterns for the titles of columns that are no fields, with the reason.
    crowded : str
        The remedy if rows share a time and name no positions. Given for programs that never round times so.
    """

    label: str
    signature: str
    size: str = ""
    stamp: str = ""
    time_unit: str = ""
    flags: Mapping[str, Rule] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    step: str = ""
    zero_is_masked: bool = False
    unfit: Mapping[str, str] = field(default_factory=dict)
    crowded: str = ""


FOAM_UNITS = dict.fromkeys("xyz", "m") | dict.fromkeys("uvw", "m/s")
SOLUTION_TIME = r'solutiontime\s*=[\s"]*([-+]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[ed][-+]?\d+)?)'
_DAVIS_SIZE = r"-vector\W+\d+\W+(\d+)\W+(\d+)"

DAVIS = Dialect("DaVis text", r"#\s*davis\W.*\dD-vector", _DAVIS_SIZE, zero_is_masked=True)
FOAM_RAW = Dialect("OpenFOAM raw surface", r"(?:point|face)_data\W+\d", r"_data\W+(\d+)", units=FOAM_UNITS)
FOAM_LINE = Dialect("OpenFOAM sampled line", "", units=FOAM_UNITS | {"distance": "m"})
CFD_POST = Dialect("CFD-Post CSV", r'(?m)^"?\[data\]')
FLUENT = Dialect("Fluent ASCII", r"(?:node|cell)number\W+x-coordinate")
PLAIN = Dialect("plain columns", "")
OPENPIV = Dialect("OpenPIV text", r"\bx\W+y\W+u\W+v\W+(?:flags|mask|sig2noise|s2n)\b")
PIVLAB = Dialect("PIVlab text", r"pivlab|vector type")

DIALECTS = (
    DAVIS,
    Dialect(
        "Dantec CSV",
        r">>\*(?:header|data)\*<<",
        r"gridsize\W+width\W+(\d+)\W+height\W+(\d+)",
        r"timestamp:[ \t]*([-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)(?![\d.:/-])",
        time_unit="s",
        flags={"status": lambda status: (status != 0) & (status != 16)},
    ),
    Dialect("TSI Insight", r'variables\s*=.*"chc"'),
    Dialect("PIVview Tecplot", r"pivview[\s\S]*variables\s*=", flags={"flag": lambda flag: flag < 3}),
    Dialect(
        "SU2 history",
        r'"(?:time|inner)_iter"|\bouter_iter\W+inner_iter\b',
        unfit={r"(?:rel_?)?(?:rms|max|bgs)\[.*": "it is a residual", "RefForce": "it is a reference value"},
        crowded="Keep only the last inner iteration of each time step, as HISTORY_WRT_FREQ_INNER= 0 does",
    ),
    Dialect("Tecplot ASCII", r"\bvariables\s*=", stamp=SOLUTION_TIME),
    FOAM_RAW,
    CFD_POST,
    FLUENT,
    Dialect("Fluent report", r'\("(?:time step|iteration)" '),
    Dialect(
        "LabVIEW measurement",
        r"\*end_of_header\*",
        step=r"delta_x\W+?(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)",
        time_unit="s",
    ),
    Dialect(
        "ParaView CSV",
        r'\b([a-z]\w{0,80}):0\W{1,3}\1:1\b|\bvtk(?:valid|ghost|original)|"cell type"',
        unfit={
            r"(?:avg\()?vtk.*|Cell Type|N": "it describes the cells or the selection",
            r"(?:min|max|med|q1|q3|std|sum)\(.*": "it is another statistic than the average",
            r"avg\([XYZ]\)": "it is a position",
            r".*\(Magnitude\)\)?": "it is the magnitude of other columns",
        },
        crowded="ParaView writes no positions for cells or images. Apply Cell Centers first, or save as .pvd",
    ),
    OPENPIV,
    PIVLAB,
    PLAIN,
)


def dialect_of(preamble: str) -> Dialect:
    """The first dialect whose signature is in the lines above the numbers."""
    return next(dialect for dialect in DIALECTS if re.search(dialect.signature, preamble, re.I))


def davis_titles(preamble: str, width: int) -> list[str] | None:
    """DaVis names no columns. It quotes a quantity and a unit for x, for y and for the velocity."""
    names = {4: "xyuv", 5: "xyuvw", 6: "xyzuvw"}.get(width)
    line = next(line for line in preamble.splitlines() if "-vector" in line.lower())
    quoted = re.findall(r'"([^"]*)"', line.replace('"""', '"').replace('""', '"') if '"""' in line else line)
    if len(quoted) < 6:
        quoted = [""] * 6
    units = {"x": quoted[1], "y": quoted[3], "z": quoted[-3]}
    return [f"{name} [{units.get(name, quoted[-1])}]" for name in names] if names else None
