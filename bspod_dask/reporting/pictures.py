"""A section as a picture of limited size that a browser can draw: a curve, dots or a grid of patches."""

import base64
import math
from dataclasses import dataclass

import numpy as np

from bspod_dask.plotting.surfaces import Curve, Dots, Grid, Polygons, Surface, Triangles

# A browser draws this many uneven patches, or this many markers, fast enough to follow the slider.
_MOST_PATCHES = 40_000
_MOST_MARKERS = 5_000
_BATCH = 2**20


@dataclass(frozen=True, eq=False)
class Picture:
    kind: str
    x: np.ndarray  # of a grid, the edges
    y: np.ndarray
    keep: np.ndarray  # which of the surface's values it holds
    patches: np.ndarray | None = None  # which of those each patch shows, or -1; by default one each

    @property
    def nbytes(self) -> int:
        return 8 * (self.x.size + self.y.size) + (0 if self.patches is None else 4 * self.patches.size)

    def for_page(self) -> dict[str, object]:
        named = self.x.dtype.kind not in "iuf"
        return {
            "kind": self.kind,
            "names": list(map(str, self.x)) if named else None,
            "x": encoded(np.arange(len(self.x)) if named else self.x, "<f8"),
            "y": encoded(self.y, "<f8"),
            "patches": None if self.patches is None else encoded(self.patches, "<i4"),
        }


def encoded(values: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def picture(surface: Curve | Surface, most: int) -> Picture:
    """With about `most` values at the most."""
    if isinstance(surface, Grid):
        return _thinned(surface, most)
    if isinstance(surface, Triangles | Polygons):
        return _sampled(surface, most)
    assert isinstance(surface, Curve | Dots)
    keep = np.arange(0, len(surface.x), math.ceil(len(surface.x) / min(most, _MOST_MARKERS)))
    if isinstance(surface, Curve):
        return Picture("curve", surface.x[keep], np.empty(0), keep)
    return Picture("dots", surface.x[keep], surface.y[keep], keep)


def _thinned(grid: Grid, most: int) -> Picture:
    """Equal shares of the points along each axis, each showing the value in its middle."""
    n_y, n_x = grid.index.shape
    # An even grid is drawn as one image, and an uneven one patch by patch.
    if any(np.ptp(steps) > 0.01 * steps.mean() for steps in map(np.diff, grid.edges)):
        most = min(most, _MOST_PATCHES)
    shrink = min(1.0, math.sqrt(most / grid.index.size))
    rows = n_y if shrink == 1 else int(np.clip(n_y * shrink, min(n_y, 16), most // min(n_x, 16)))
    cuts = np.linspace(0, n_x, min(n_x, most // rows) + 1), np.linspace(0, n_y, rows + 1)
    x, y = (np.interp(cut, np.arange(len(edges)), edges) for cut, edges in zip(cuts, grid.edges, strict=True))
    column, row = (((cut[1:] + cut[:-1]) / 2).astype(int) for cut in cuts)
    return Picture("grid", x, y, np.add.outer(row * n_x, column).ravel())


def _sampled(mesh: Triangles | Polygons, most: int) -> Picture:
    """Patches that are finest where the mesh is, each showing the value nearest to its middle."""
    corners, owners = mesh.corners, mesh.owners
    x, y = mesh.x[corners], mesh.y[corners]
    # A small mesh holds few values however many patches show them.
    count = _MOST_PATCHES if len(mesh.index) <= most else min(most, _MOST_PATCHES)
    lines = [np.unique(axis.astype("f4")).astype(float) for axis in (x, y)]
    if isinstance(mesh, Triangles) or not 4 <= len(lines[0]) * len(lines[1]) <= count:
        ratio = np.clip(np.sqrt(np.ptp(x) / np.ptp(y)), 0.25, 4)
        lines = [_edges(x, round(math.sqrt(count) * ratio)), _edges(y, round(math.sqrt(count) / ratio))]
    shown = _locate(x, y, owners, *((edges[1:] + edges[:-1]) / 2 for edges in lines))
    keep = np.unique(shown[shown >= 0])
    return Picture("grid", lines[0], lines[1], keep, np.where(shown < 0, -1, np.searchsorted(keep, shown)))


def _edges(places: np.ndarray, count: int) -> np.ndarray:
    """Half of them evenly spread, and half as the places are."""
    share = np.linspace(0, 1, 4 * count)
    at = np.quantile(places, share)
    return np.interp(np.linspace(0, 2, count + 1), share + (at - at[0]) / np.ptp(at), at)


def _locate(
    x: np.ndarray, y: np.ndarray, owners: np.ndarray, across: np.ndarray, up: np.ndarray
) -> np.ndarray:
    """For each place of a grid, the owner of the nearest corner of the last triangle that holds it, or -1."""
    (left, right), (bottom, top) = (
        (np.searchsorted(axis, own.min(axis=1)), np.searchsorted(axis, own.max(axis=1), "right"))
        for axis, own in ((across, x), (up, y))
    )
    width = right - left
    counts = width * (top - bottom)
    ends, shown = np.cumsum(counts), np.full((len(up), len(across)), -1)
    # Each triangle is tried on the places within its bounds.
    for start in range(0, int(ends[-1]), _BATCH):
        trial = np.arange(start, min(start + _BATCH, ends[-1]))
        own = np.searchsorted(ends, trial, "right")
        row, column = np.divmod(trial - (ends - counts)[own], width[own])
        row, column = row + bottom[own], column + left[own]
        arms = x[own] - across[column, None] + 1j * (y[own] - up[row, None])
        turns = (arms.conj() * np.roll(arms, 1, axis=1)).imag
        inside = ((turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)) & turns.any(axis=1)
        shown[row[inside], column[inside]] = owners[own[inside], abs(arms[inside]).argmin(axis=1)]
    return shown
