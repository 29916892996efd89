"""Names for the columns of snapshots that have no header."""

import os
import re
from collections.abc import Sequence

import numpy as np

from bspod_dask.errors import RecordError
from bspod_dask.io.names import component_names
from bspod_dask.io.snapshots.grid import find_grid

_FOAM_FIELD = re.compile(
    r"_(?:(U(?:Mean)?|vorticity|wallShearStress)|(UPrime2Mean|R)"
    r"|(?:p_rgh|p|T|rho|k|epsilon|omega|nut|nuTilda|Q|Ma|s)(?:Mean|Prime2Mean)?|alpha\.[a-z]+)"
)


def foam_line_titles(path: str, width: int) -> tuple[str, ...] | None:
    """OpenFOAM names a sampled line after its fields: ``wake_p_T.xy``. One or three positions come first."""
    match = re.search(rf"(?:{_FOAM_FIELD.pattern})+(?=\.xy(?:\.gz)?$)", os.path.basename(path))
    fields = [
        name
        for field in _FOAM_FIELD.finditer(match[0] if match else "")
        for name in component_names(field[0][1:], 3 if field[1] else 6 if field[2] else 1)
    ]
    places = {1: ("distance",), 3: ("x", "y", "z")}.get(width - len(fields))
    return (*places, *fields) if fields and places else None


def piv_titles(values: Sequence[np.ndarray], path: str) -> tuple[str, ...]:
    """The columns that OpenPIV and PIVlab write: x, y, u, v and perhaps flags."""
    is_numeric = len(values) >= 4 and all(column.dtype != object for column in values)
    grid = find_grid({"x": values[0], "y": values[1]}, {}, None, path) if is_numeric else None
    # A third column that is constant is more likely z than u.
    if grid is not None and grid.dims == ("y", "x") and np.ptp(values[2]) != 0:
        # PIVlab's y varies fastest, and OpenPIV's x does.
        is_pivlab = values[0][0] == values[0][1]
        extra = _after_pivlab(values, path) if is_pivlab else _after_openpiv(values[4:])
        if len(extra) == len(values) - 4:
            return ("x", "y", "u", "v", *extra)
    raise RecordError(
        f"{path} does not name its {len(values)} columns, and their values do not settle what they are. "
        'Name them with columns= (--columns), such as x y u v mask, or x y u v "vector type" for PIVlab. '
        "If a row is a time, call one of them time, or open the one file with dt=."
    )


def _after_openpiv(extra: Sequence[np.ndarray]) -> list[str]:
    """OpenPIV's good vectors are 0."""
    are_codes = [bool(np.isin(column, (0, 1, 2)).all()) for column in extra]
    if are_codes == [False]:
        return ["column_5"]
    if 0 < len(extra) <= 2 and are_codes[-1] and (extra[-1] == 0).mean() > 0.5 and extra[-1].max() <= 1:
        return [*([] if len(extra) == 1 else ["flags" if are_codes[0] else "snr"]), "mask"]
    return []


def _after_pivlab(values: Sequence[np.ndarray], path: str) -> list[str]:
    """PIVlab's masked vectors are 0, and the rest 1, 2 or 3. It may put w before, and derivatives after."""
    for at, kinds in enumerate(values[4:6], start=4):
        if np.isin(kinds, (0, 1, 2, 3)).all() and kinds.any():
            # A mask of another program is mostly 0, has no 2 or 3, and is 0 where the vectors are numbers.
            is_sure = (kinds != 0).mean() > 0.5 or kinds.max() > 1 or np.isnan(values[2][kinds == 0]).all()
            is_laid_out = len(values) == 5 or len(values) - at > 6 or "pivlab" in path.lower()
            if (is_sure and is_laid_out) or "pivlab" in os.path.basename(path).lower():
                derived = [f"column_{number + 1}" for number in range(at + 1, len(values))]
                return [*["w"] * (at - 4), "vector type", *derived]
    return []
