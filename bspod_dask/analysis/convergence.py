"""How alike the modes of two results are, and how they settle as the record grows."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

import bspod_dask as bd
from bspod_dask.analysis.projection import alignment_with_shapes
from bspod_dask.analysis.selection import band_edges, band_holding, is_welch, mode_shapes, require
from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.stored import is_ours
from bspod_dask.kernels.quality.noise import chance_alignment
from bspod_dask.kernels.windows import tapers_of
from bspod_dask.labels.runs import on_one_clock
from bspod_dask.labels.time_axis import step_from
from bspod_dask.options import SeriesOptions

_CLOCK = ("time_dim", "run_dim", "dt", "fs")


def alignment(a: xr.Dataset, b: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """The alignment of the modes of two results, by frequency: 1 for the same shape, 0 for orthogonal ones.

    It is ``abs(<a, b>) / (norm(a) * norm(b))`` in the inner product of `a`'s weights, over the points that
    neither result masks. With equal weights that is the paper's measure.

    Parameters
    ----------
    a, b : xarray.Dataset
        Results of either method, on the same grid. Their bands may differ.
        `b` may instead be shapes on `a`'s grid, such as resolvent modes: a DataArray, or a Dataset of fields.
        With a dimension `band` of frequencies, each band of `a` takes the nearest one that it holds. With
        `mode`, equal numbers are compared; without, every mode is compared with the shape. Other dimensions
        are kept.

    Returns
    -------
    xarray.DataArray
        By `a`'s bands and the mode numbers that both have. Each band is compared with the band of `b` that
        holds its centre. NaN where there is none, or where a mode is beyond its band's rank.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> record = bd.datasets.broadband_tonal(4000, 20)
    >>> match = bd.alignment(bd.bspod(record, n_f=20), bd.welch_spod(record, n_fft=200))
    >>> round(float(match.sel(band=77, method="nearest")[0]), 2)
    1.0
    """
    if not (isinstance(b, xr.Dataset) and "method" in b.attrs):
        return alignment_with_shapes(a, b)
    for result in (a, b):
        require(result, "alignment", "band", "mode")
    return _align(a, b, band_holding(b, a["band"].values))


def _align(a: xr.Dataset, b: xr.Dataset, partner: np.ndarray) -> xr.DataArray:
    """Alignment of each band of `a` with the band of `b` at the position `partner`, or NaN for -1."""
    first, second = (mode_shapes(result, "alignment") for result in (a, b))
    space = [dim for dim in first.dims if dim not in ("band", "mode")]
    _require_same_grid(first, second)
    modes = np.intersect1d(a["mode"], b["mode"])
    if not len(modes):
        raise OptionError("The two results share no mode number. Pass whole results.")

    with dask.config.set({"array.chunk-size": "16MiB"}):
        x, y = (m.sel(mode=modes).variable for m in (first, second))
        x, y = (m if m.chunks else m.chunk({**dict.fromkeys(m.dims, -1), "band": "auto"}) for m in (x, y))
    y = y.isel(band=np.maximum(partner, 0))
    both = x.notnull() & y.notnull()
    x, y = (m.where(both, 0).astype(complex) for m in (x, y))
    weights = a["weights"].variable.fillna(0)
    products = {"xy": x.conj() * y, "xx": abs(x) ** 2, "yy": abs(y) ** 2}
    sums = xr.Dataset({k: (v * weights).sum(space, skipna=False) for k, v in products.items()}).compute()

    norm = sums["xx"] ** 0.5 * sums["yy"] ** 0.5
    value = (abs(sums["xy"]) / norm.where(norm > 0)).clip(max=1.0).where(xr.Variable("band", partner >= 0))
    value = value.drop_attrs().assign_coords(a["eigenvalue"].sel(mode=modes).coords)
    return value.rename("alignment").assign_attrs(long_name="alignment")


def _require_same_grid(a: xr.DataArray, b: xr.DataArray) -> None:
    sizes = [{dim: n for dim, n in m.sizes.items() if dim not in ("band", "mode")} for m in (a, b)]
    if sizes[0] != sizes[1]:
        raise RecordError(
            f"The results are on different grids, {sizes[0]} and {sizes[1]}. Decompose one grid."
        )
    for name, coordinate in a.coords.items():
        if name in b.coords and coordinate.dims and set(coordinate.dims) <= set(sizes[0]):
            other = b[name].variable.set_dims(coordinate.dims).values
            if coordinate.dtype.kind == "f":
                tolerance = 1e-6 * np.nanmax(abs(coordinate.values))
                same = np.allclose(coordinate.values, other, rtol=0, atol=tolerance, equal_nan=True)
            else:
                same = np.array_equal(coordinate.values, other)
            if not same:
                raise RecordError(f"The results differ in the coordinate {name!r}. Decompose one grid.")


def convergence(
    record: Any,
    n_f: Any = None,
    *,
    fractions: Sequence[float] = (0.25, 0.5, 0.75),
    method: str = "bspod",
    store: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.DataArray:
    """The paper's convergence test: modes from the first part of a record against those from all of it.

    The bands cover the same frequencies at every length, so a shorter record has fewer bins, or fewer Welch
    blocks, in each. The parts are contained in the whole, so that even noise seems to converge: compare
    with `chance`.

    Parameters
    ----------
    record : xarray.DataArray, xarray.Dataset, path or array
    n_f : optional
        As for `bspod`, for the whole record.
    fractions : sequence of float
        Lengths of the parts, each above 0 and below 1.
    method : {"bspod", "welch"}
    store : path or URL, optional
        A folder for the results, one store for each length, if their modes do not fit in memory.
    **options
        Passed to `bspod` or `welch_spod`.

    Returns
    -------
    xarray.DataArray
        `alignment` by (fraction, band, mode). NaN where a part leaves a band too few bins for the mode.
        Its coordinate `chance`, by fraction, is what the leading mode of white noise on the same points
        scores on average, in a band of the median size.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> record = bd.datasets.broadband_tonal(4000, 20, tones=[])
    >>> bd.convergence(record, n_f=20, f_range=(50, 150)).dims
    ('fraction', 'band', 'mode')
    """
    record = _opened(record, options)
    shares = _check_convergence(record, n_f, fractions, method, options)

    def decompose(part: Any, name: str, **changes: Any) -> xr.Dataset:
        where = None if store is None else f"{os.fspath(store).rstrip('/')}/{name}.zarr"
        estimator = bd.bspod if method == "bspod" else bd.welch_spod
        with warnings.catch_warnings():
            if name != "whole":  # the parts share its faults
                warnings.simplefilter("ignore", bd.QualityWarning)
            return estimator(part, **{**options, "store": where, **changes})

    whole = decompose(record, "whole", **({} if n_f is None else {"n_f": n_f}))
    require(whole, "convergence")
    labelled = isinstance(record, xr.DataArray | xr.Dataset)
    if isinstance(record, xr.DataArray | xr.Dataset):
        record = on_one_clock(record, SeriesOptions(**{k: options[k] for k in _CLOCK if k in options}))
    time_dim = whole.attrs["time_dim"]
    alignments = []
    for share in shares:
        n_t = round(share * (record.sizes[time_dim] if labelled else len(record)))
        part = record.isel({time_dim: slice(n_t)}) if labelled else record[:n_t]
        if method == "welch":
            if n_t < whole.attrs["n_fft"]:
                raise OptionError(
                    f"The fraction {share:g} of the record, {n_t} snapshots, is shorter than a block of "
                    f"n_fft={whole.attrs['n_fft']}. Pass larger fractions or a smaller n_fft."
                )
            alignments.append(alignment(whole, decompose(part, f"first_{n_t}", n_fft=whole.attrs["n_fft"])))
            continue
        bands, partner = _same_bands(whole, n_t)
        same = {"overlap": 0.0, "f_range": None, "two_sided": bool(whole.attrs["two_sided"])}
        short = decompose(part, f"first_{n_t}", bands=bands, **same)
        alignments.append(_align(whole, short, partner))
    found = xr.concat(alignments, xr.DataArray(shares, dims="fraction", name="fraction"))
    chance = [_chance(whole, share) for share in shares]
    return found.assign_coords(chance=("fraction", chance, {"long_name": "alignment of white noise"}))


def _chance(whole: xr.Dataset, share: float) -> float:
    """What white noise scores. A band's columns span the record's time, and the part's span its start."""
    attrs, welch = whole.attrs, is_welch(whole)
    weights = whole["weights"].where(whole["mean"].notnull(), 0).values
    weights = weights / weights.max()
    in_run = attrs["n_blocks"] * attrs["n_tapers"] if welch else float(np.median(whole["n_f"]))
    if welch and attrs["n_blocks"] > 1:
        hop = (attrs["n_t"] - attrs["n_fft"]) // (attrs["n_blocks"] - 1)
        share = ((share * attrs["n_t"] - attrs["n_fft"]) // hop + 1) / attrs["n_blocks"]
    columns = in_run * attrs["n_runs"]
    # Beyond a few dozen columns, only their ratio to the points matters much.
    n = int(min(columns, 64))
    kept = int(np.clip(round(share * n), 1, n))

    def taper(length: int) -> np.ndarray:
        tapers = None if welch else tapers_of(attrs, 8 * length)
        return np.pad(np.ones(length) if tapers is None else tapers[0, 4::8], (0, n - length))

    return chance_alignment(taper(n), taper(kept), weights.sum() ** 2 / (weights**2).sum() * n / columns)


def _opened(record: Any, options: dict[str, Any]) -> Any:
    """The record behind one path or several, since it is snapshots that have to be counted and not files."""
    first = record[0] if isinstance(record, list | tuple) and record else record
    if not isinstance(first, str | os.PathLike):
        return record
    storage = options.get("storage_options")
    if is_ours(record, storage):
        return bd.open_result(first, storage_options=storage)
    time_dim, dt = options.pop("time_dim", None), step_from(options.get("dt"), options.get("fs"))
    return bd.open_record(record, time_dim=time_dim, dt=dt, storage_options=storage)


def _check_convergence(
    record: Any, n_f: Any, fractions: Sequence[float], method: str, options: dict[str, Any]
) -> list[float]:
    if method not in ("bspod", "welch"):
        raise OptionError(f"method={method!r} is not known. Pass 'bspod' or 'welch'.")
    if method == "welch" and n_f is not None:
        raise OptionError("n_f belongs to method='bspod'. Pass n_fft with method='welch'.")
    shares = np.atleast_1d(fractions)
    if (
        shares.dtype.kind != "f"
        or shares.ndim > 1
        or not len(shares)
        or not np.all((shares > 0) & (shares < 1))
    ):
        raise OptionError(f"fractions={fractions!r} cannot be used. Pass numbers above 0 and below 1.")
    if not options.get("mode_shapes", True):
        raise OptionError("convergence compares mode shapes. Leave out mode_shapes=False.")
    if method == "bspod" and not isinstance(options.get("window"), str | tuple | None):
        raise OptionError(
            "A window given as an array fits one length of record only. Pass the window's name."
        )
    if isinstance(record, xr.Dataset) and record.attrs.get("method") == "fourier":
        raise RecordError("convergence has to shorten the record. Pass the record itself, not its transform.")
    return shares.tolist()


def _same_bands(whole: xr.Dataset, n_t: int) -> tuple[list[tuple[float, float]], np.ndarray]:
    """The result's bands on the bins of `n_t` snapshots, and where each went; -1 if it holds no bin."""
    duration = n_t * whole.attrs["dt"]
    first, end = (np.ceil(edge * duration - 1e-9).astype(int) for edge in band_edges(whole))
    two_sided = whole.attrs["two_sided"]
    first = np.maximum(first, -(n_t // 2) if two_sided else 0)
    end = np.minimum(end, (n_t + 1) // 2 if two_sided else n_t // 2 + 1)
    filled = end > first
    if not filled.any():
        raise OptionError(f"{n_t} snapshots leave no Fourier bin in any band. Pass larger fractions or n_f.")
    # Bands are labelled by their centres, so those that come to share one are computed once.
    _, distinct, place = np.unique((first + end)[filled], return_index=True, return_inverse=True)
    partner = np.full(len(first), -1)
    partner[filled] = place
    edges = (np.stack([first, end], axis=1)[filled][distinct] - 0.5) / duration
    return [(low, high) for low, high in edges.tolist()], partner
