"""The symmetric and antisymmetric parts of a record about a plane."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.mesh.positions import is_real, role
from bspod_dask.io.names import POSITIONS, listing
from bspod_dask.labels.time_axis import time_dim_candidates
from bspod_dask.spelling import did_you_mean
from bspod_dask.symmetry.axis import full_turn
from bspod_dask.symmetry.fields import Record, fields_of, floating, in_lines, labels_of, plain, with_fields

PARITY = "parity"
PARITIES = ("symmetric", "antisymmetric")
# How far a point may lie from a mirror image, as a share of the distance to its nearest neighbour.
_TOLERANCE = 0.02


def reflect(record: Record, coordinate: str, about: float = 0, odd: str | Sequence[str] = ()) -> Record:
    """The parts ``(q + Rq) / 2`` and ``(q - Rq) / 2`` of a record, lazily, each on the whole grid.

    R mirrors the coordinate, and negates the fields named in `odd`. The parts sum to the record, and under
    weights that are symmetric themselves, so do their powers. A point is NaN if it or its image is.

    Parameters
    ----------
    record : DataArray or Dataset
        On a grid, straight or curved, or on a cloud of points with positions x, y and z. Every point needs a
        mirror image.
    coordinate : str
        The one to mirror. An angle is mirrored around its circle.
    about : float
        The position of the plane.
    odd : str or list of str
        The fields that change sign in a mirror: the velocity normal to the plane, and vorticity within it.
        Names of variables, or labels along a dimension of components.

    Returns
    -------
    DataArray or Dataset
        With a first dimension `parity` of "symmetric" and "antisymmetric". Pass ``by="parity"``.

    Examples
    --------
    >>> import xarray as xr, bspod_dask as bd
    >>> record = xr.Dataset({"u": ("y", [1.0, 2.0, 5.0]), "v": ("y", [1.0, 2.0, 5.0])}, {"y": [-1, 0, 1]})
    >>> parts = bd.symmetry.reflect(record, "y", odd="v").sel(parity="symmetric")
    >>> parts.u.values, parts.v.values
    (array([3., 2., 3.]), array([-2.,  0.,  2.]))
    """
    fields = fields_of(record, "reflect")
    if PARITY in record.coords or PARITY in record.dims:
        raise RecordError(
            f"The record has {PARITY!r} already. For a second plane, rename the first: "
            f"record.rename({PARITY}='y_{PARITY}')."
        )
    if not isinstance(about, Real) or not math.isfinite(about):
        raise OptionError(f"about={about!r} is not a position. Give a number, in the coordinate's units.")
    labels = labels_of(record, fields)
    dims, image = _images(labels, coordinate, float(about), time_dim_candidates(record))
    signs = _signs(fields, labels, [odd] if isinstance(odd, str) else list(odd))

    def parts(name: Hashable, field: xr.Variable) -> xr.Variable:
        if not set(dims) <= set(field.dims):
            raise RecordError(f"The field {name!r} does not vary along {listing(dims)}. Leave it out.")
        lines = in_lines(field, [*dims, *signs[name].dims], growth=2)
        sign = signs[name].set_dims(field.dims).values.astype(np.finfo(floating(field.dtype)).dtype)
        kernel = _Parts(field.get_axis_num(dims), image, sign)
        meta = np.empty((0,) * (field.ndim + 1), floating(field.dtype))
        values = lines.map_blocks(
            kernel, new_axis=0, chunks=((2,), *lines.chunks), meta=meta, token="reflect"
        )
        return xr.Variable((PARITY, *field.dims), values, field.attrs)

    about_it = {"long_name": f"parity about {coordinate} = {about:g}", "mirrored": coordinate}
    labels = labels.assign_coords({PARITY: (PARITY, np.array(PARITIES, object), about_it)})
    return with_fields(record, {name: parts(name, field) for name, field in fields.items()}, labels)


@dataclass(frozen=True, eq=False)
class _Parts:
    axes: tuple[int, ...]
    image: np.ndarray  # of each point, as a flat index over those axes
    sign: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        half, last = plain(values) / 2, range(-len(self.axes), 0)
        if len(self.axes) == 1:
            mirrored = half.take(self.image, self.axes[0])
        else:
            moved = np.moveaxis(half, self.axes, last)
            flat = moved.reshape(*moved.shape[: last[0]], -1).take(self.image, -1)
            mirrored = np.moveaxis(flat.reshape(moved.shape), last, self.axes)
        mirrored *= self.sign
        out = np.empty((2, *half.shape), half.dtype)
        np.add(half, mirrored, out=out[0])
        np.subtract(half, mirrored, out=out[1])
        return out


def _signs(
    fields: dict[Hashable, xr.Variable], labels: xr.Dataset, odd: list[str]
) -> dict[Hashable, xr.Variable]:
    """-1 for each odd field or component, and 1 for the others."""
    components = {
        dim: index.tolist() for dim, index in labels.indexes.items() if labels[dim].dtype.kind in "OUT"
    }
    known = [str(name) for name in fields if name is not None]
    known += [label for own in components.values() for label in own if isinstance(label, str)]
    if unknown := [name for name in odd if name not in known]:
        raise OptionError(
            f"odd={unknown[0]!r} is not a field of the record.{did_you_mean(str(unknown[0]), known)} "
            + (f"Choose from {listing(known)}." if known else "Give the DataArray a name.")
        )
    signs = {}
    for name, field in fields.items():
        negated = xr.Variable((), name in odd)
        for dim, own in components.items():
            if dim in field.dims and set(own) & set(odd):
                negated = negated | xr.Variable([dim], [label in odd for label in own])
        signs[name] = 1 - 2 * negated.astype(int)
    return signs


def _images(
    labels: xr.Dataset, name: str, about: float, times: list[str]
) -> tuple[list[Hashable], np.ndarray]:
    """The dimensions that the mirror mixes, and each point's image as a flat index over them."""
    from scipy.spatial import KDTree

    usable = [str(key) for key, c in labels.variables.items() if c.ndim and not set(c.dims) & set(times)]
    usable = [key for key in usable if is_real(labels[key])]
    if name not in usable:
        raise OptionError(
            f"The record has no coordinate {name!r} to mirror.{did_you_mean(str(name), usable)} "
            f"Choose from {listing(usable) or 'none'}, or assign one."
        )
    names = [name, *_companions(labels, name, usable)]
    sizes = {dim: labels.sizes[dim] for key in names for dim in labels[key].dims}
    points = np.stack([labels[key].variable.set_dims(sizes).values.ravel() for key in names], 1).astype(float)
    if not np.isfinite(points).all():
        raise RecordError(f"The positions {listing(names)} hold NaN or infinity. Leave out those points.")
    images = points.copy()
    images[:, 0] = 2 * about - points[:, 0]
    placed, wanted = (_on_circle(own, full_turn(labels[name])) for own in (points, images))

    # Points may coincide, along a seam or on the two sides of a thin plate, and then they change places.
    scale = np.ptp(placed, axis=0).max() or 1.0
    _, first, group, counts = np.unique(
        np.rint(placed / scale * 1e10), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    tree = KDTree(placed[first])
    distance, found = tree.query(wanted)
    spacing = np.minimum(tree.query(placed[first], k=2)[0][:, 1], scale)
    allowed = np.maximum(
        _TOLERANCE * spacing[found], np.minimum(1e-6 * abs(placed).max(), spacing[found] / 4)
    )
    if (lone := distance > allowed).any():
        raise RecordError(_refusal(points, lone, names, about))
    members, starts = np.argsort(group, kind="stable"), np.cumsum(counts) - counts
    rank = np.argsort(members) - starts[group]
    return list(sizes), members[starts[found] + np.maximum(counts[found] - 1 - rank, 0)]


def _companions(labels: xr.Dataset, name: str, usable: list[str]) -> list[str]:
    """The other positions that a point shares with its image, where the coordinate alone does not tell."""
    own = labels[name]
    others = [key for key in usable if key != name and set(labels[key].dims) & set(own.dims)]
    if role(name) in POSITIONS:
        found = {role(key): key for key in others if role(key) in POSITIONS and role(key) != role(name)}
        if found:
            return list(found.values())
    if own.ndim == 1 and len(np.unique(own)) >= own.size - 1:
        return []
    if role(name) in ("theta", "lon", "lat"):
        # Of x, y and z, only a lone one is the axis.
        straight = [key for key in others if role(key) in POSITIONS]
        return [key for key in others if role(key) in ("r", "lon", "lat") or [key] == straight]
    sizes = ("size", "volume", "area", "weights")
    return [key for key in others if labels[key].dtype.kind == "f" and not key.lower().endswith(sizes)]


def _on_circle(points: np.ndarray, turn: float | None) -> np.ndarray:
    if turn is None:
        return points
    angle = 2 * math.pi * points[:, 0] / turn
    return np.column_stack([np.cos(angle), np.sin(angle), points[:, 1:]])


def _refusal(points: np.ndarray, lone: np.ndarray, names: list[str], about: float) -> str:
    name, low, high = names[0], points[:, 0].min(), points[:, 0].max()
    where = ", ".join(f"{key}={value:g}" for key, value in zip(names, points[lone][0], strict=True))
    middle, reach = (low + high) / 2, min(about - low, high - about)
    remedies = [f"give about={middle:g}"] if abs(middle - about) > 1e-6 * (high - low) else []
    if remedies and reach > 0:
        remedies.append(f"select {name} from {about - reach:g} to {about + reach:g}")
    return (
        f"The grid is not symmetric about {name}={about:g}: {lone.sum()} of {len(lone)} points have no "
        f"mirror image, the first at {where}. {name} runs from {low:g} to {high:g}, so "
        f"{', or '.join([*remedies, 'interpolate the record onto a symmetric grid'])}."
    )
