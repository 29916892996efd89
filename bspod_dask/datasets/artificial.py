"""Artificial records whose spectra are known."""

import numbers
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import scipy.fft
import xarray as xr
from dask.base import tokenize
from numpy.typing import ArrayLike, DTypeLike

from bspod_dask.errors import OptionError, RecordError

_BRANCHES = ((1.0, 200.0, 0.5), (0.5, 150.0, 1.5))
_TONES = ((5.0, 23.0, 3.0), (3.0, 25.0, 8.0), (6.0, 30.0, 5.0), (5.0, 75.0, 3.0), (5.0, 125.0, 6.0))
_CHUNK_BYTES = 32 * 2**20
_BATCH_VALUES = 2**18
_PERIODS = 4  # record lengths after which a signal that is not periodic does repeat


def broadband_tonal(
    n_t: int = 100_000,
    n_x: int = 250,
    *,
    dt: float = 1e-3,
    length: float = 10.0,
    f_0: float = 100.0,
    damping: float = 0.2,
    branches: Sequence[tuple[float, float, float]] = _BRANCHES,
    tones: Sequence[tuple[float, float, float]] = _TONES,
    real: bool = False,
    periodic: bool = True,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    chunks: Any = None,
) -> xr.DataArray:
    """The artificial broadband-tonal signal of von Saldern et al. (2026), as a lazy record.

    Each broadband branch is a sum over the positive Fourier frequencies of waves
    ``exp(i (k x + omega t))`` with ``k = omega / c + k_0``, which travel towards smaller x. Their amplitudes
    are Gaussian, with the spectrum of a damped oscillator. Each tone is
    ``B exp(i (k x / length + omega t + phase))``. The defaults are the paper's.

    `broadband_tonal_truth(record)` gives the analytic spectrum and tone powers, for ``weights=length / n_x``.

    Parameters
    ----------
    n_t, n_x : int
        Snapshots and points.
    dt, length : float
        Time step, and length of the domain.
    f_0, damping : float
        Natural frequency and damping ratio of the oscillator.
    branches : sequence of (gain, c, k_0)
    tones : sequence of (B, frequency, k)
        The frequencies need not be on the Fourier grid.
    real : bool
        Return the real part. Its one-sided spectrum and tone powers are half those of the complex signal.
    periodic : bool
        The paper's branches repeat after `n_t` snapshots, which no measurement does. False gives the same
        spectrum, cut from a series four times as long.
    seed : int
    dtype : optional
        Double precision by default. The values are computed in double precision and then rounded.
    chunks : optional
        Dask chunks of (time, x), which do not change the values. The default, whole time series of a few
        points, is the fastest: any chunk has to transform the whole series of its points. Beyond the chunk
        itself a task holds a few such series.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, x). Its attributes hold the parameters.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> record = bd.datasets.broadband_tonal(4000, 50)
    >>> record.dims, record.dtype
    (('time', 'x'), dtype('complex128'))
    >>> bd.datasets.broadband_tonal_truth(record).tone_power.values
    array([250.,  90., 360., 250., 250.])
    """
    for name, count, least in (("n_t", n_t, 2), ("n_x", n_x, 1), ("seed", seed, 0)):
        if not isinstance(count, numbers.Integral) or count < least:
            raise OptionError(f"{name}={count!r} cannot be used. Pass a whole number, at least {least}.")
    for name, value in (("dt", dt), ("length", length), ("f_0", f_0), ("damping", damping)):
        if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
            raise OptionError(f"{name}={value!r} cannot be used. Pass a positive number.")
    branch_table = _triples(branches, "branches", "(gain, c, k_0)")
    tone_table = _triples(tones, "tones", "(amplitude, frequency, k)")
    if np.any(branch_table[:, 1] == 0):
        raise OptionError("A branch has the convection speed 0. Pass a speed c other than 0.")
    if np.any(abs(tone_table[:, 1]) >= 0.5 / dt):
        raise OptionError(
            f"A tone is not below the Nyquist frequency, {0.5 / dt:g}, and would alias. "
            "Pass a smaller dt, or other tones."
        )
    kind = np.dtype((float if real else complex) if dtype is None else dtype)
    if kind.kind != ("f" if real else "c"):
        raise OptionError(
            f"dtype={kind} does not go with real={real}. Pass a float type only with real=True."
        )

    attrs = {
        "long_name": "broadband-tonal signal",
        "dt": float(dt),
        "length": float(length),
        "f_0": float(f_0),
        "damping": float(damping),
        "branches": branch_table.ravel().tolist(),
        "tones": tone_table.ravel().tolist(),
        "real": int(real),
        "periodic": int(bool(periodic)),
        "seed": int(seed),
    }
    if chunks is None:
        chunks = (n_t, max(1, _CHUNK_BYTES // (n_t * kind.itemsize)))
    data = da.map_blocks(
        _chunk,
        attrs,
        name="broadband-tonal-" + tokenize(attrs, n_t, n_x, kind.str, chunks),
        chunks=da.core.normalize_chunks(chunks, (n_t, n_x), dtype=kind),
        dtype=kind,
        meta=np.empty((0, 0), kind),
    )
    coords = {"time": ("time", np.arange(n_t) * dt, {"units": "s"}), "x": np.arange(n_x) * (length / n_x)}
    return xr.DataArray(data, dims=("time", "x"), coords=coords, name="q", attrs=attrs)


def broadband_tonal_truth(record: xr.DataArray, frequency: ArrayLike | None = None) -> xr.Dataset:
    """The analytic spectrum and tones of a `broadband_tonal` record, for ``weights=length / n_x``.

    Parameters
    ----------
    record : xarray.DataArray
        As made by `broadband_tonal`, with its attributes.
    frequency : array, optional
        Where to evaluate the spectrum, such as ``result.band``. By default, the positive Fourier frequencies.

    Returns
    -------
    xarray.Dataset
        ``density(frequency, branch)`` is the paper's curve ``gain**2 S length``, and 0 at negative
        frequencies. ``eigenvalue(frequency, mode)`` is the exact broadband SPOD spectrum, which differs from
        it where the branches' shapes are not orthogonal. ``tone_power(tone)`` is ``B**2 length``, at
        ``tone_frequency``. For a real record all are halved, and are those of its one-sided spectrum.

    Examples
    --------
    >>> import bspod_dask as bd
    >>> record = bd.datasets.broadband_tonal(real=True)
    >>> bd.datasets.broadband_tonal_truth(record, [100.0]).density.values.round(3)
    array([[5.  , 1.25]])
    """
    attrs = getattr(record, "attrs", {})
    if not {"branches", "tones", "length", "f_0", "damping", "real", "dt"} <= set(attrs):
        raise RecordError(
            "This is not a record of broadband_tonal, or it lost its attributes. Pass what it returned."
        )
    if frequency is None:
        frequency = np.fft.rfftfreq(record.sizes["time"], attrs["dt"])[1:]
    f = np.atleast_1d(np.asarray(frequency, float))
    gain, speed, offset = np.reshape(attrs["branches"], (-1, 3)).T
    amplitude, tone_frequency, _ = np.reshape(attrs["tones"], (-1, 3)).T
    extent = attrs["length"] * (0.5 if attrs["real"] else 1.0)
    density = np.where(f > 0, _oscillator(f, attrs), 0.0)[:, None] * gain**2 * extent

    # Two waves on n equal steps overlap by the Dirichlet kernel of the difference of their wavenumbers.
    n_x = record.sizes["x"]
    k = 2 * np.pi * f[:, None] / speed + offset
    turns = (k[:, :, None] - k[:, None, :]) * attrs["length"] / (2 * np.pi * n_x)
    wraps = np.rint(turns)
    overlap = (-1) ** (wraps * (n_x - 1) % 2) * np.sinc(n_x * (turns - wraps)) / np.sinc(turns - wraps)
    eigenvalue = np.linalg.eigvalsh(overlap * np.sqrt(density[:, :, None] * density[:, None, :]))[:, ::-1]
    return xr.Dataset(
        {
            "density": (("frequency", "branch"), density),
            "eigenvalue": (("frequency", "mode"), np.maximum(eigenvalue, 0.0)),
            "tone_frequency": ("tone", abs(tone_frequency) if attrs["real"] else tone_frequency),
            "tone_power": ("tone", amplitude**2 * extent),
        },
        coords={"frequency": f},
    )


def _triples(rows: Sequence[tuple[float, float, float]], name: str, form: str) -> np.ndarray:
    try:
        table = np.array(rows, float).reshape(len(rows), 3)
    except (TypeError, ValueError):
        table = np.array([np.nan])
    if not np.isfinite(table).all():
        raise OptionError(
            f"{name}={rows!r} cannot be used. Pass a list of {form}, each three finite numbers."
        )
    return table


def _oscillator(f: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray:
    ratio, damping = f / attrs["f_0"], attrs["damping"]
    return 4 * damping**2 / ((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2)


def _chunk(attrs: dict[str, Any], block_info: Any = None) -> np.ndarray:
    """One chunk. Every task draws the same random numbers, and no point's arithmetic involves another."""
    n_t, n_x = block_info[None]["shape"]
    (t_0, t_1), (x_0, x_1) = block_info[None]["array-location"]
    n_t *= 1 if attrs["periodic"] else _PERIODS
    length, duration = attrs["length"], n_t * attrs["dt"]
    branch_seed, tone_seed = np.random.SeedSequence(attrs["seed"]).spawn(2)

    f = np.arange(1, n_t // 2 + 1) / duration
    rng = np.random.default_rng(branch_seed)
    waves = []
    for gain, speed, offset in np.reshape(attrs["branches"], (-1, 3)):
        origin, z = rng.uniform(0, length), rng.standard_normal(2 * len(f)).view(complex)
        amplitude = gain * np.sqrt(_oscillator(f, attrs) / (2 * duration)) * z
        waves.append((amplitude, 2 * np.pi * f / speed + offset, origin))

    rng = np.random.default_rng(tone_seed)
    time = np.arange(t_0, t_1) * attrs["dt"]
    lines = [
        (amplitude * np.exp(1j * (2 * np.pi * frequency * time + rng.uniform(0, 2 * np.pi))), k / length)
        for amplitude, frequency, k in np.reshape(attrs["tones"], (-1, 3))
    ]

    out = np.empty((t_1 - t_0, x_1 - x_0), block_info[None]["dtype"])
    step = max(1, _BATCH_VALUES // n_t)
    for start in range(x_0, x_1, step):
        x = np.arange(start, min(start + step, x_1))[:, None] * (length / n_x)
        spectrum = np.zeros((len(x), n_t), complex)
        for amplitude, k, origin in waves:
            spectrum[:, 1 : len(f) + 1] += _product(amplitude, np.exp(1j * (k * (x - origin))))
        series = scipy.fft.ifft(spectrum, norm="forward", overwrite_x=True)[:, t_0:t_1]
        for oscillation, k in lines:
            series += _product(oscillation, np.exp(1j * (k * x)))
        out[:, start - x_0 : start - x_0 + len(x)] = (series.real if attrs["real"] else series).T
    return out


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a * b``, rounded alike for any shapes: NumPy fuses the operations in some of its loops only."""
    out = np.empty(np.broadcast_shapes(a.shape, b.shape), complex)
    out.real, out.imag = a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real
    return out
