"""Open a record from whatever files hold it."""

import os
from collections.abc import Iterable, Mapping, Sequence

import xarray as xr

from bspod_dask.io.files import find_files
from bspod_dask.io.options import ReadOptions, Step, name_tuple
from bspod_dask.labels.time_axis import step_from

PathLike = str | os.PathLike[str]


def open_record(
    path: PathLike | Iterable[PathLike],
    *,
    variables: str | Sequence[str] | None = None,
    time_dim: str | int | None = None,
    dt: Step | None = None,
    fs: float | str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    holes: str = "raise",
    region: str | None = None,
    storage_options: Mapping[str, object] | None = None,
) -> xr.Dataset:
    """Open a PIV or CFD record lazily, telling its format from its content.

    Parameters
    ----------
    path : path, URL, pattern or list of paths
        A file, a Zarr store, a video, a folder of snapshots or images, an OpenFOAM case, or a pattern such as
        ``"run/B*.txt"``. Files are put in the order of the numbers in their names.
    variables : str or list of str, optional
        The fields to keep. By default flags, indices and derived quantities are left out.
    time_dim : str or int, optional
        The dimension that is time in the file, or its number if the axes have no names.
        ``"files"`` says that each file of a series is one snapshot. For a table it is the name or number
        of the column of times, or ``"rows"`` if each row is a time and no column says so.
    dt : float, str or timedelta, optional
        The time from one snapshot to the next, such as ``"0.5ms"``. It replaces any times in the files.
    fs : float or str, optional
        The sampling rate, in place of `dt`, such as ``"2kHz"``. A bare number is in Hz.
    columns : list of str, optional
        The names of a text table's columns, such as ``["x [mm]", "y [mm]", "u", "v", "mask"]``.
    decimal : {".", ","}, optional
        The decimal mark of a text table, where the numbers leave it in doubt.
    holes : {"raise", "ignore"}
        What to do if the numbers in the files' names do not rise in equal steps.
    region : str, optional
        The region of an OpenFOAM case, or the block, part or patch of a multi-block mesh.
    storage_options : dict, optional
        Passed to fsspec, for a record at a URL.

    Returns
    -------
    xarray.Dataset
        Dask-backed fields with a dimension ``time``. It has a coordinate only if the files or `dt`
        give the true times. Rejected and masked vectors are NaN. ``encoding["left_out"]`` says what
        else the files hold, and why it was left out.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/u.npy", np.ones((100, 4, 6)))
    ...     record = open_record(f"{folder}/u.npy", variables="u", dt=0.01)
    >>> dict(record["u"].sizes)
    {'time': 100, 'y': 4, 'x': 6}
    """
    options = ReadOptions(
        variables=name_tuple(variables, "variables"),
        time_dim=time_dim,
        dt=step_from(dt, fs),
        columns=name_tuple(columns, "columns"),
        decimal=decimal,
        holes=holes,
        region=region,
        storage_options=storage_options,
    )
    return find_files(path, options).open(options)
