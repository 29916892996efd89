"""bSPOD: one transform of the whole record, and bands of neighbouring bins."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from bspod_dask import options as check
from bspod_dask.errors import OptionError
from bspod_dask.estimators.request import Request
from bspod_dask.estimators.series import stored_transform, whole_transform
from bspod_dask.kernels import bands as banding
from bspod_dask.kernels.adaptive import block_bins
from bspod_dask.kernels.snapshot import Spectrum
from bspod_dask.kernels.tones.attribution import check_ell
from bspod_dask.labels.fourier import is_fourier
from bspod_dask.labels.record import Labelled
from bspod_dask.options import ModeOptions, SeriesOptions

BandSize = int | Callable[[float], float] | Literal["adaptive"] | None


@dataclass(frozen=True, eq=False)
class BandEnsemble:
    """See `bspod`."""

    n_f: BandSize
    bands: Sequence[tuple[float, float]] | None
    overlap: float | Callable[[float], float]
    ell: float | Literal["auto"]

    def __post_init__(self) -> None:
        if not callable(self.overlap):
            check.check_overlap(self.overlap)
        check_ell(self.ell)
        if isinstance(self.n_f, str):
            check.choice("n_f", self.n_f, ("adaptive",))
        if self.bands is not None and self.n_f is not None:
            raise OptionError("Both n_f and bands were given. Give one of them.")
        if self.overlap and (isinstance(self.n_f, str) or self.bands is not None):
            raise OptionError("overlap does not apply to listed or adaptive bands. Leave it out.")

    def request(self, record: Labelled, series: SeriesOptions, modes: ModeOptions) -> Request:
        if isinstance(record, xr.Dataset) and is_fourier(record):
            request = stored_transform(record, series)
        else:
            request = whole_transform(record, series, "bspod")
        spectrum = request.problem.spectrum
        if np.array_equal(np.asarray(self.n_f), spectrum.n_fft) and series.two_sided is None:
            spectrum = replace(spectrum, two_sided=True)  # space-only POD
        bands, n_f = self._bands(spectrum)
        problem = replace(request.problem, spectrum=spectrum, adaptive=n_f == "adaptive")
        overlap = "function" if callable(self.overlap) else float(self.overlap)
        attrs = request.attrs | {"n_f": n_f, "overlap": overlap, "ell": check_ell(self.ell)}
        return replace(request, problem=problem, attrs=attrs).with_bands(bands, modes)

    def _bands(self, spectrum: Spectrum) -> tuple[banding.Bands, int | str]:
        """The bands, and what the result says of `n_f`."""
        n_f, n_t, overlap = self.n_f, spectrum.n_fft, self.overlap
        bins = banding.bin_range(n_t, spectrum.two_sided)
        if self.bands is not None:
            return banding.listed_bands(bins, self.bands, spectrum.bin_width), "bands"
        if isinstance(n_f, str):
            return banding.even_bands(bins, block_bins(n_t, spectrum.columns), 0.0), n_f
        if callable(n_f):
            return banding.varying_bands(bins, n_f, overlap, spectrum.bin_width), "function"
        hint = "" if spectrum.two_sided else f", or {n_t} (with two_sided left alone) for space-only POD"
        n_f = banding.default_n_f(n_t) if n_f is None else check.whole_number("n_f", n_f, 1, len(bins), hint)
        if callable(overlap):
            return banding.varying_bands(bins, n_f, overlap, spectrum.bin_width), n_f
        return banding.even_bands(bins, n_f, float(overlap)), n_f
