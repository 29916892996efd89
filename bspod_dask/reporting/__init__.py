"""One HTML page from a result."""

import os
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import jinja2
import xarray as xr
from plotly.offline import get_plotlyjs

from bspod_dask.analysis.diagnosis import diagnose
from bspod_dask.analysis.selection import require
from bspod_dask.errors import OptionError
from bspod_dask.io.export.files import check_free, staged
from bspod_dask.plotting.canvas import FrequencyScale
from bspod_dask.plotting.picking import tones_if_known
from bspod_dask.plotting.section import Plane
from bspod_dask.reporting import content, shapes
from bspod_dask.reporting.rerun import command
from bspod_dask.version import __version__


def report(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    variables: str | Sequence[str] | None = None,
    plane: Plane | None = None,
    strouhal: tuple[float, float] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one HTML file that needs no network: the spectrum, tones, findings, settings and modes.

    A click on a band or a tone shows its modes, and a slider turns their phase. The shapes take at most
    14 MB of the page: a large result's are thinned, and the weakest left out. Only those shown are read.

    Parameters
    ----------
    result : xarray.Dataset
        From `bspod`, `welch_spod` or `open_result`.
    path : str or path
        Ends in ``.html``. The file appears only once it is complete.
    title : str, optional
        By default, the file's name.
    variables : str or list of str, optional
        The fields whose shapes are shown; by default the first six.
    plane : dict, optional
        Where to cut a volume, such as ``{"z": 0.1}``. By default through the middle.
    strouhal : (length, speed), optional
        Show frequencies as Strouhal numbers.
    overwrite : bool

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import tempfile, bspod_dask as bd
    >>> result = bd.bspod(bd.datasets.broadband_tonal(2000, 20), n_f=20)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bd.report(result, f"{folder}/signal.html").name
    'signal.html'
    """
    require(result, "report", "band", "mode")
    path = _checked(path, overwrite=overwrite)
    scale, tones = FrequencyScale.of(result, strouhal), tones_if_known(result)
    pictures = shapes.for_page(result, tones, variables, plane)
    own = files(__name__)
    template = jinja2.Template(
        own.joinpath("page.html").read_text("utf-8"), autoescape=True, trim_blocks=True
    )
    page = template.render(
        title=path.stem if title is None else title,
        summary=content.summary(result),
        findings=diagnose(result),
        tones=content.tone_table(result, tones, scale),
        settings=content.settings(result),
        command=command(result),
        shapes=pictures,
        data={"spectrum": content.spectrum(result, tones, scale), "shapes": pictures},
        style=own.joinpath("page.css").read_text("utf-8"),
        scripts=[get_plotlyjs(), own.joinpath("page.js").read_text("utf-8")],
        version=__version__,
    )
    with staged(path, overwrite=overwrite, size=len(page)) as draft:
        # A file's name need not be valid Unicode.
        draft.write_text(page, "utf-8", errors="replace")
    return path


def _checked(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    if not isinstance(path, str | os.PathLike) or "://" in os.fspath(path):
        raise OptionError("A report is written to a local file. Give a path, such as report.html.")
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise OptionError(f"A report cannot be written to {path}. End the name with .html.")
    check_free(path, overwrite=overwrite)
    return path
