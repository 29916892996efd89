"""Welch SPOD: transforms of overlapping blocks, and a band for each of their bins."""

import math
from dataclasses import dataclass

import numpy as np

from bspod_dask import options as check
from bspod_dask.errors import OptionError
from bspod_dask.estimators.request import Request
from bspod_dask.estimators.series import Blocks, series_of, transform_request
from bspod_dask.kernels import bands as banding
from bspod_dask.kernels import windows
from bspod_dask.labels.record import Labelled
from bspod_dask.options import ModeOptions, SeriesOptions, Window


@dataclass(frozen=True)
class Welch:
    """See `welch_spod`."""

    n_fft: int | None
    overlap: float
    time_bandwidth: float | None
    n_tapers: int | None

    def request(self, labelled: Labelled, series: SeriesOptions, modes: ModeOptions) -> Request:
        record = series_of(labelled, series)
        blocks = self._blocks(series.window, record.source.shape[0], record.labels.attrs["n_t"])
        request = transform_request(record, series, blocks, "welch")
        bins = banding.bin_range(blocks.n_fft, request.problem.spectrum.two_sided)
        return request.with_bands(banding.even_bands(bins, 1, 0.0), modes)

    def _blocks(self, window: Window, n_runs: int, n_t: int) -> Blocks:
        overlap, time_bandwidth = check.check_overlap(self.overlap), self.time_bandwidth
        if self.n_fft is None:
            n_fft = min(n_t, 2 ** round(math.log2(n_t / banding.default_n_f(n_t))))
        else:
            n_fft = check.whole_number("n_fft", self.n_fft, 1, n_t, ", the record's length")
        name = window if isinstance(window, str) else None
        tapers: np.ndarray | None
        if name == "dpss":
            time_bandwidth = 4.0 if time_bandwidth is None else time_bandwidth
            tapers = windows.slepian_tapers(n_fft, time_bandwidth, self.n_tapers)
        elif time_bandwidth is not None:
            raise OptionError("time_bandwidth belongs to Slepian tapers. Add window='dpss', or leave it out.")
        elif name == "sine":
            tapers = windows.sine_tapers(n_fft, self.n_tapers)
        elif self.n_tapers is not None:
            raise OptionError("n_tapers belongs to multitaper estimates. Add window='dpss' or 'sine'.")
        else:
            tapers = windows.make_window(window, n_fft)
        step = banding.hop(n_fft, overlap)
        n_blocks = (n_t - n_fft) // step + 1
        attrs = {
            "n_fft": n_fft,
            "overlap": overlap,
            "n_blocks": n_blocks,
            "n_tapers": 1 if tapers is None else len(tapers),
            "time_bandwidth": time_bandwidth and float(time_bandwidth),
            "effective_columns": n_runs * windows.effective_columns(tapers, n_fft, step, n_blocks),
        }
        return Blocks(n_fft, step, tapers, attrs)
