"""The report's words and numbers, as plain values for its template."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bspod_dask.analysis.selection import band_edges, bin_width, is_welch
from bspod_dask.plotting.canvas import FrequencyScale
from bspod_dask.plotting.spectrum import SCALES, curves, value_label

_CURVES = 10
_LEVEL = 0.95
# How the names start of attributes that are bookkeeping, or that the page shows elsewhere.
_UNLISTED = ("command", "record_dims", "noise_gains", "format_version", "coordinates", "window_")


class ToneRow(NamedTuple):
    band: int  # positions along the result's dimensions
    mode: int
    cells: list[str]


class ToneTable(NamedTuple):
    head: list[str]
    rows: list[ToneRow]


def summary(result: xr.Dataset) -> str:
    attrs = result.attrs
    runs = f" in each of {attrs['n_runs']} runs" if attrs["n_runs"] > 1 else ""
    sizes = dict(result["weights"].sizes)
    n_fields = sizes.pop("variable", 1)
    fields = f"{n_fields} fields at " * (n_fields > 1)
    points = " × ".join(f"{size:,}" for size in sizes.values()) + " points" if sizes else "one point"
    return (
        f"{'Welch' if is_welch(result) else 'Band-ensemble'} SPOD in {result.sizes['band']:,} bands, "
        f"from {attrs['n_t']:,} snapshots{runs} of {fields}{points}."
    )


def tone_table(result: xr.Dataset, tones: xr.Dataset, scale: FrequencyScale) -> ToneTable:
    """Frequencies are given to a hundredth of a bin."""
    decimals = max(0, math.ceil(2 - math.log10(bin_width(result) * scale.factor) - 1e-9))
    named = f"{scale.symbol} [{scale.units}]" if scale.units else scale.symbol
    columns = {
        named: [f"{f * scale.factor:.{decimals}f}" for f in tones["frequency"].values],
        "power": [f"{power:.4g}" for power in tones["power"].values],
        "band": [scale.number(band) for band in tones["band"].values],
        "mode": [str(mode) for mode in tones["mode"].values],
    }
    if (tones["harmonic"] > 1).any():
        family = zip(*(tones[name].values for name in ("harmonic", "fundamental", "aliased")), strict=True)
        columns["harmonic"] = [
            f"{n} × {scale.number(f)}{', aliased' * bool(aliased)}" if n > 1 else ""
            for n, f, aliased in family
        ]
    rows = zip(tone_places(result, tones), *columns.values(), strict=True)
    return ToneTable(list(columns), [ToneRow(band, mode, cells) for (band, mode), *cells in rows])


def tone_places(result: xr.Dataset, tones: xr.Dataset) -> list[tuple[int, int]]:
    """The positions of each tone's band and mode."""
    pairs = zip(tones["band"].values, tones["mode"].values, strict=True)
    return [(int(abs(result["band"].values - band).argmin()), int(mode)) for band, mode in pairs]


def settings(result: xr.Dataset) -> list[tuple[str, str]]:
    rows = [(name, _text(value)) for name, value in result.attrs.items() if not name.startswith(_UNLISTED)]
    low, high = float(result["weights"].min()), float(result["weights"].max())
    rows.append(("weights", f"{low:.6g}" if low == high else f"from {low:.6g} to {high:.6g}"))
    rows += [(str(name), _text(label.values)) for name, label in result.coords.items() if not label.ndim]
    return sorted(rows)


def spectrum(result: xr.Dataset, tones: xr.Dataset, scale: FrequencyScale) -> dict[str, object]:
    """Arrays by mode and band for each kind of spectrum, and what names each band, mode and tone."""
    places = tone_places(result, tones)
    result = result.isel(mode=slice(max([_CURVES, *(mode + 1 for _, mode in places)])))
    kinds = {
        kind: curves(result, kind, scale, _LEVEL)
        for kind in SCALES
        if kind != "fraction" or "order" in result.dims
    }
    strongest = int(result["eigenvalue"].isel(mode=0).values.argmax())
    low, high = (_numbers(edge * scale.factor, 8) for edge in band_edges(result))
    return {
        "label": scale.label,
        "symbol": scale.symbol,
        "units": scale.units,
        "level": _LEVEL,
        "first": places[tones["power"].values.argmax()] if places else (strongest, 0),
        "modes": result["mode"].values.tolist(),
        "centre": _numbers(result["band"].values * scale.factor, 8),
        "low": low,
        "high": high,
        "x": [_numbers(x, 8) for x in kinds["density"]["x"].values.T],
        "tones": [
            {"x": float(f * scale.factor), "band": band, "mode": mode}
            for f, (band, mode) in zip(tones["frequency"].values, places, strict=True)
        ],
        "kinds": {
            kind: {
                "label": value_label(result, kind, scale),
                "scales": SCALES[kind],
                "y": [_numbers(y, 4) for y in values["y"].values.T],
                **{name: _numbers(values[name].values[:, 0], 4) for name in ("lower", "upper", "estimate")},
            }
            for kind, values in kinds.items()
        },
    }


def _numbers(values: np.ndarray, digits: int) -> list[float | None]:
    """Short in JSON, which has no NaN."""
    return [float(f"{value:.{digits}g}") if math.isfinite(value) else None for value in values.tolist()]


def _text(value: ArrayLike) -> str:
    words = [f"{each:.10g}" if isinstance(each, float) else str(each) for each in np.ravel(value).tolist()]
    return ", ".join(words[:12]) + ", …" * (len(words) > 12)
