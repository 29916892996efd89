"""Choose the mode shapes that fit on the page, read them, and pack them."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex

from bspod_dask.errors import OptionError
from bspod_dask.plotting.canvas import FrequencyScale, axis_label
from bspod_dask.plotting.painter import PARTS, Painter, points_down
from bspod_dask.plotting.picking import Field, fields_of, pick_field
from bspod_dask.plotting.section import Plane, Section, section
from bspod_dask.reporting.content import tone_places
from bspod_dask.reporting.pictures import Picture, encoded, picture

# For all shapes together, before base 64 adds a third.
BYTES = 10_000_000
_FINE, _COARSEST = 160_000, 4_000
_MODES, _FIELDS = 3, 6
# A slice of an unstructured volume is scattered all over it, so each costs the reading of a whole mode.
_READ_BYTES, _FEWEST = 2**31, 12
_MOST = 3_000
# What a shape's entry in the page takes beside its values.
_OVERHEAD = 60


def for_page(
    result: xr.Dataset, tones: xr.Dataset, variables: str | Sequence[str] | None, plane: Plane | None
) -> dict[str, object] | None:
    """The shapes by band and mode, with the pictures that they fill. None if the result has none to draw."""
    if "modes" not in result or result["weights"].size == 1:
        return None
    points = section(result, "report", plane)
    fields, notes = _fields(result, points, variables, plane)
    wanted = _by_interest(result, tones)
    each = len(fields) * result["modes"].dtype.itemsize * math.prod(result.sizes[dim] for dim in points.dims)
    pictures, choice = _fit(
        points, min(len(wanted), _MOST // len(fields), max(_FEWEST, _READ_BYTES // each)), len(fields)
    )

    packed = {}
    for (band, mode), which in sorted(zip(wanted, choice, strict=False)):
        read = (points.read(result["modes"], {"band": band, "mode": mode, **field.where}) for field in fields)
        packed[f"{band},{mode}"] = {
            "picture": which,
            "fields": [_pack(values, pictures[which]) for values in read],
        }
    return {
        "pictures": [each.for_page() for each in pictures],
        "thinned": [len(each.keep) < 0.9 * points.surface.index.size for each in pictures],
        "packed": packed,
        "left_out": len(wanted) - len(packed),
        "per_band": _MODES,
        "fields": [field.name for field in fields],
        "notes": notes,
        "axes": [axis_label(axis) for axis in points.axes],
        "down": points_down(points.axes[-1]),
        "aspect": Painter(result, points, FrequencyScale.of(result, None)).aspect,
        "colours": {part: _colours(PARTS[part][2]) for part in ("real", "abs")},
    }


def _fields(
    result: xr.Dataset, points: Section, variables: str | Sequence[str] | None, plane: Plane | None
) -> tuple[list[Field], list[str]]:
    """The fields to offer, and what else to say of the cut. A vector's components count as fields."""
    names = [] if variables is None else np.atleast_1d(variables).tolist()
    fields = (
        fields_of(result)[:_FIELDS] if variables is None else [pick_field(result, name) for name in names]
    )
    if not 0 < len(fields) <= 2 * _FIELDS:
        raise OptionError(f"A report shows 1 to {2 * _FIELDS} fields, not {len(fields)}. Change variables.")
    notes = list(points.notes)
    for dim in points.where:
        labels = result[dim].values
        note = f"{dim} = {labels[0]}"
        unmeasured = dim not in result.coords or labels.dtype.kind not in "iuf"
        if unmeasured and note in notes and dim not in (plane or ()) and len(labels) * len(fields) <= _FIELDS:
            notes.remove(note)
            fields = [
                Field(field.where | {dim: index}, f"{field.name}, {dim} = {label}")
                for field in fields
                for index, label in enumerate(labels)
            ]
    return fields, notes


def _by_interest(result: xr.Dataset, tones: xr.Dataset) -> list[tuple[int, int]]:
    """Positions of band and mode: the tones, then each band's leading mode by power, then its next."""
    power = result["eigenvalue"].transpose("band", "mode").values
    places = tone_places(result, tones)
    order = [places[index] for index in np.argsort(-tones["power"].values)]
    for mode in range(min(_MODES, power.shape[1])):
        order += [(int(band), mode) for band in np.argsort(-power[:, mode], kind="stable")]
    return [place for place in dict.fromkeys(order) if power[place] > 0]


def _fit(points: Section, count: int, n_fields: int) -> tuple[list[Picture], list[int]]:
    """A fine picture and maybe a coarse one, and the picture for each of as many shapes as fit."""

    def cost(values: int) -> int:
        return n_fields * (2 * values + _OVERHEAD)

    fine = picture(points.surface, _FINE)
    room, each = BYTES - fine.nbytes, cost(len(fine.keep))
    if count * each <= room:
        return [fine], [0] * count
    n_fine = max(1, room // 3 // each)
    # The coarse picture's own patches take no more than the fine one's.
    room -= n_fine * each + fine.nbytes
    coarse = picture(points.surface, max(_COARSEST, (room // (count - n_fine) - cost(0)) // (2 * n_fields)))
    return [fine, coarse], [0] * n_fine + [1] * min(count - n_fine, room // cost(len(coarse.keep)))


def _pack(values: np.ndarray, picture: Picture) -> dict[str, object]:
    """Two bytes a value, with the square root of its size, so that weak parts keep their detail."""
    size = abs(values[np.isfinite(values)])
    top = float(size.max(initial=0)) or 1.0
    values = values.ravel()[picture.keep] / top
    roots = 127 * np.sqrt(abs(values)) * np.exp(1j * np.angle(values))
    pairs = np.where(np.isfinite(values)[:, None], np.column_stack([roots.real, roots.imag]).round(), -128)
    return {"top": top, "values": encoded(pairs, "i1")}


def _colours(name: str) -> list[tuple[float, str]]:
    return [(at, to_hex(colormaps[name](at))) for at in np.linspace(0, 1, 17).tolist()]
