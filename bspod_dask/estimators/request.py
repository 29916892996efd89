"""A call, checked and ready to be planned or run."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import xarray as xr

from bspod_dask import options as check
from bspod_dask.engine.plan import Plan
from bspod_dask.engine.plan.problem import Problem
from bspod_dask.engine.run.job import Job, Settings, plan_job, planned_job
from bspod_dask.engine.run.pipeline import Inputs, Outputs
from bspod_dask.engine.stages.spectra import Spectra
from bspod_dask.errors import OptionError, RecordError
from bspod_dask.kernels.bands import Bands
from bspod_dask.kernels.gaps import Gap
from bspod_dask.labels.cases import label_cases
from bspod_dask.labels.fourier import label_fourier
from bspod_dask.labels.record import Attrs, Labelled, Labels
from bspod_dask.labels.result import label_result
from bspod_dask.labels.weights import point_weights
from bspod_dask.options import ModeOptions, SeriesOptions
from bspod_dask.storage.array_files import Arrays
from bspod_dask.storage.zarr_writer import check_storable


@dataclass(frozen=True, eq=False)
class Request:
    problem: Problem
    inputs: Inputs
    labels: Labels
    attrs: Attrs

    def with_bands(self, bands: Bands, modes: ModeOptions) -> "Request":
        """The request to decompose these bands, of what would otherwise only be transformed."""
        problem, spectrum = self.problem, self.problem.spectrum
        f_range, in_bins = check.check_f_range(modes.f_range), None
        if f_range:
            in_bins = (f_range[0] / spectrum.bin_width, f_range[1] / spectrum.bin_width)
            if not (kept := bands.reach_into(*in_bins)).any():
                span = np.array([bands.start.min(), bands.stop.max() - 1]) * spectrum.bin_width
                raise OptionError(
                    f"No band reaches into f_range={modes.f_range!r}. The bins run from {span[0]:g} to "
                    f"{span[1]:g} in steps of {spectrum.bin_width:g}: widen the range, and check dt."
                )
            bands = bands[kept]
        if problem.transform:
            low, high = spectrum.stored_bins(bands.start, bands.stop)
            transform = replace(problem.transform, bins=range(int(low.min()), int(high.max())))
            spectrum = replace(spectrum, first_bin=transform.bins.start)
            problem = replace(problem, transform=transform, spectrum=spectrum)
        if problem.adaptive and self.labels.by:
            raise OptionError(
                "Adaptive bands would differ from one index of by= to the next. Give a number as n_f."
            )
        problem = replace(problem, bands=bands, case_axes=len(self.labels.by))
        weights = point_weights(modes.weights, self.labels)
        problem = replace(
            problem,
            n_modes=problem.most_columns if modes.n_modes is None else int(modes.n_modes),
            mode_shapes=bool(modes.mode_shapes),
            weighted=any(weights.strides) and bool(weights.min() != weights.max()),
        )
        attrs = {
            "two_sided": spectrum.two_sided,
            "n_modes": "all" if modes.n_modes is None else problem.n_modes,
            "mode_shapes": problem.mode_shapes,
            "f_range": f_range and list(f_range),
        }
        inputs = replace(self.inputs, weights=weights, bin_range=in_bins)
        return Request(problem, inputs, self.labels, self.attrs | attrs)

    def plan(self, settings: Settings) -> Plan:
        return plan_job(self.problem, self.inputs, self._checked(settings))

    @contextlib.contextmanager
    def planned(self, settings: Settings) -> Iterator[Job]:
        """The job, holding its store and scratch. A gap that it meets is named in the record's terms."""
        labels = self.labels
        if settings.store:
            check_storable(labels.coords)
        try:
            with planned_job(self.problem, self.inputs, self._checked(settings)) as job:
                yield job
        except Gap as gap:
            run, time, point = gap.args
            where = f" of {labels.attrs['run_dim']}={run}" if labels.attrs["run_dim"] else ""
            raise RecordError(
                f"The record has NaN or infinity at {labels.describe_point(point)}, first at time index "
                f"{time}{where} ({time * labels.attrs['dt']:g} after the start). Pass missing='interpolate' "
                "or 'mean' (--missing) to fill such gaps, or missing='mask' to leave out the points that "
                "have any."
            ) from None

    def _checked(self, settings: Settings) -> Settings:
        origins = {field.origin.paths if field.origin else field.paths for field in self.inputs.source.fields}
        check.protect_input(settings, (path for paths in origins for path in paths))
        return settings

    def label(self, outputs: Outputs) -> xr.Dataset:
        if not outputs.spectra:
            assert outputs.bulk is not None
            return label_fourier(outputs.bulk, outputs.stats, self.labels, self.attrs)

        def one(
            spectra: Spectra, modes: np.ndarray | None, stats: Arrays, weights: np.ndarray, labels: Labels
        ) -> xr.Dataset:
            return label_result(spectra, modes, stats, weights, self.problem.spectrum, labels, self.attrs)

        return label_cases(
            one, outputs.spectra, outputs.bulk, outputs.stats, self.inputs.weights, self.labels
        )


class Estimator(Protocol):
    """A method's own options, which know how to lay a record out in bands."""

    def request(self, record: Labelled, series: SeriesOptions, modes: ModeOptions, /) -> Request: ...
