"""PIVlab's .mat files: exports and the results of its scripts, in a cell to a frame, and saved sessions."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue, Entry
from bspod_dask.io.arrays.layout.roles import is_still
from bspod_dask.io.arrays.sources import InFile, InMemory, Region, Source, Stacked
from bspod_dask.io.matlab.tree import Cells, Node, Variables
from bspod_dask.io.paths import shown

_MASKED = 0
# A session's `resultslist` has a column to a frame, and these rows, in pixels.
_ROWS = (
    *("x", "y", "u_original", "v_original", "typevector_original", ""),
    *("u_filtered", "v_filtered", "typevector_filtered", "u_smoothed", "v_smoothed"),
)
_SCRIPT_NAMES = {
    f"{name}{old}": f"{name}_{new}"
    for name in ("u", "v", "typevector")
    for old, new in (("", "original"), ("_filt", "filtered"))
}

Frames = dict[str, list[Node]]


@dataclass(frozen=True)
class _Calibration:
    """The units, and for x, y, u and v the factor and offset that give them."""

    length: str
    speed: str
    scales: dict[str, tuple[float, float]]


def catalogue(path: str, variables: Variables) -> Catalogue | None:
    """The file as PIVlab lays it out, or None if it is not from PIVlab."""
    if "resultslist" in variables:
        frames, left_out = _session_frames(path, variables)
        used = ("resultslist", "calxy", "calu", "calv", "caluv")
        left_out |= {name: "a setting of the session" for name in variables if name not in used}
        return _catalogue(path, "PIVlab session", frames, _session_calibration(variables), left_out)
    is_export = not variables.keys().isdisjoint(("u_original", "u_filtered"))
    if not {"x", "y"} <= variables.keys() or not (is_export or "typevector" in variables):
        return None
    names = {name: name for name in variables if name in _ROWS or name[:2] in ("u_", "v_", "w_")}
    if not is_export:
        names = {
            name: _SCRIPT_NAMES.get(name, name) for name in variables if name in (*_SCRIPT_NAMES, "x", "y")
        }
    nodes = {new: variables[old]() for old, new in names.items()}
    is_plain = isinstance(nodes["x"], Source)
    if (is_plain and not is_export) or any(
        isinstance(own, Source) and own.ndim > 2 for own in nodes.values()
    ):
        return None
    frames = {name: own.items if isinstance(own, Cells) else [own] for name, own in nodes.items()}
    units = str(variables["units"]()) if "units" in variables else ""
    length = "m" if "[m]" in units else "px" if "[px]" in units else ""
    speed = length and f"{length}/{'frame' if 'frame' in units else 's'}"
    left_out = {
        name: "a setting or a derived quantity" for name in variables if name not in (*names, "units")
    }
    return _catalogue(path, "PIVlab .mat", frames, _Calibration(length, speed, {}), left_out)


def _session_frames(path: str, variables: Variables) -> tuple[Frames, dict[str, str]]:
    results = variables["resultslist"]()
    if not isinstance(results, Cells):
        raise RecordError(
            f"The PIVlab session {shown(path)} holds no vectors. Analyse the frames and save it."
        )
    if _numbers(variables, "stereomode", 0)[0]:
        raise RecordError(f"{shown(path)} is a stereo session. Export its results from PIVlab as a MAT file.")
    height = results.shape[0]
    columns = [results.items[start : start + height] for start in range(0, len(results.items), height)]
    # PIVlab appends the mean and the standard deviation to the frames, and marks them.
    means = set(np.flatnonzero(_numbers(variables, "ismean", 0)).tolist())
    done = [index for index, own in enumerate(columns) if isinstance(own[0], Source) and index not in means]
    span = [index for index in (range(done[0], done[-1] + 1) if done else [0]) if index not in means]
    left_out = {
        f"frame {index + 1}": "a mean or a deviation" if index in means else "not analysed"
        for index in sorted(set(range(len(columns))) - set(span))
    }
    return {
        name: [columns[i][row] for i in span] for row, name in enumerate(_ROWS[:height]) if name
    }, left_out


def _session_calibration(variables: Variables) -> _Calibration:
    """What PIVlab applies when it exports. Its time step is the delay between the pulses, not the frames."""
    length = _numbers(variables, "calxy", 1)[0]
    scales: dict[str, tuple[float, float]] = {}
    for position, velocity, side in (("x", "u", 1), ("y", "v", 0)):
        speed = _numbers(variables, f"cal{velocity}", _numbers(variables, "caluv", 1)[0])[0]
        offset = -_numbers(variables, f"offset_{position}_true", 0)[0]
        # An axis that rises to the left or to the top counts from the far side of the image.
        is_turned = _numbers(variables, f"{position}_axis_direction", 2 if speed < 0 else 1)[0] == 2
        far = np.resize(_numbers(variables, "size_of_the_image", 0), 2)[side] if is_turned else 0
        scales |= {
            position: (-length if is_turned else length, far * length + offset),
            velocity: (speed, 0.0),
        }
    if length == 1 and abs(scales["u"][0]) == 1:
        return _Calibration("px", "px/frame", scales)
    return _Calibration("m", "m/frame" if _numbers(variables, "displacement_only", 0)[0] else "m/s", scales)


def _numbers(variables: Variables, name: str, default: float) -> np.ndarray:
    node = variables[name]() if name in variables else None
    return (
        Entry(node).read().ravel().astype(float) if isinstance(node, Source) else np.array([default], float)
    )


def _catalogue(
    path: str, label: str, frames: Frames, calibration: _Calibration, left_out: dict[str, str]
) -> Catalogue:
    first = frames["x"][0]
    shape = (len(frames["x"]), *(first.shape if isinstance(first, Source) else ()))
    stack = partial(_stack, path, frames, shape)
    stage = next((own for own in ("filtered", "original") if stack(f"u_{own}")), None)
    x, y = stack("x"), stack("y")
    if not (stage and x and y):
        raise RecordError(
            f"{shown(path)} holds no vectors. Analyse the frames in PIVlab and export them again."
        )
    if not (is_still(Entry(x), 0) and is_still(Entry(y), 0)):
        raise RecordError(
            f"In {shown(path)}, PIVlab's grid differs between frames. Analyse all with the same settings."
        )
    scales = dict.fromkeys("xyuvw", (1.0, 0.0)) | calibration.scales
    xs, ys = (own[0].astype(float) * scales[name][0] + scales[name][1] for name, own in (("x", x), ("y", y)))
    dims = ("j", "i")
    if np.all(xs == xs[:1]) and np.all(ys == ys[:, :1]):
        dims, xs, ys = ("y", "x"), xs[0], ys[:, 0]
    attrs = {"units": calibration.length} if calibration.length else {}
    entries = {
        n: Entry(InMemory(own), dims if own.ndim == 2 else (n,), attrs) for n, own in (("x", xs), ("y", ys))
    }

    types = stack(f"typevector_{stage}") or stack("typevector_original")
    default = {name: f"{name}_{stage}" for name in "uvw"}
    others = {name: name for name in sorted(frames) if name[:2] in ("u_", "v_", "w_")}
    attrs = {"units": calibration.speed} if calibration.speed else {}
    for name, stored in (default | others).items():
        if values := stack(stored, required=name in default):
            fetch = partial(_masked, values, types, scales[name[0]][0])
            source = InFile(path, fetch, shape, np.dtype(float), values.chunks)
            entries[name] = Entry(source, ("time", *dims), attrs, identity=stored)
        elif name not in default:
            left_out[name] = "not computed for every frame"
    return Catalogue(
        path, label, entries, default=tuple(filter(entries.__contains__, default)), left_out=left_out
    )


def _stack(
    path: str, frames: Frames, shape: tuple[int, ...], name: str, required: bool = True
) -> Stacked | None:
    """A quantity, if every frame has it. If it is `required`, having only some frames is an error."""
    parts = [
        own if isinstance(own, Source) and own.shape == shape[1:] else None for own in frames.get(name, [])
    ]
    parts = (parts + [None] * shape[0])[: shape[0]]
    if required and any(parts) and not all(parts):
        raise RecordError(
            f"In {shown(path)}, {name!r} is missing or on another grid in frame {parts.index(None) + 1}. "
            "Apply the same processing to all frames in PIVlab and export them again."
        )
    return Stacked(list(filter(None, parts))) if all(parts) else None


def _masked(values: Source, types: Source | None, factor: float, path: str, region: Region) -> np.ndarray:
    block = values[region].astype(float) * factor
    return np.where(types[region] == _MASKED, np.nan, block) if types else block
