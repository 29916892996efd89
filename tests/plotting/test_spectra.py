import io

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import bspod_dask as bd


@pytest.fixture(scope="module")
def record():
    tones = [(5.0, 61.1, 2.0), (5.0, 180.0, 4.0)]
    return bd.datasets.broadband_tonal(4000, 12, tones=tones, real=True).compute().assign_attrs(units="m/s")


@pytest.fixture(scope="module")
def result(record):
    return bd.bspod(record, n_f=40)


def new_axes():
    return Figure((4, 3), dpi=60).subplots()


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_spectrum_has_eigenvalues_at_attributed_frequencies_with_tones_and_bounds(result):
    ax = result.spod.plot_spectrum(confidence=0.9, ax=new_axes())
    for mode in (0, 1):
        expected = result.frequency[:, mode], result.eigenvalue[:, mode]
        np.testing.assert_array_equal(curves(ax)[f"bSPOD, mode {mode}"], expected)
    marks = [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == ":"]
    np.testing.assert_allclose(marks, [61.1, 180.0], atol=0.02)
    bounds = result.spod.confidence(0.9).sel(mode=0)
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {
        *bounds.lower.values,
        *bounds.upper.values,
    }
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "power spectral density [(m/s)²/Hz]")


@pytest.mark.parametrize(
    ("kind", "label", "scales"),
    [
        ("density", "power per unit St [(m/s)²]", ("linear", "log")),
        ("premultiplied", "premultiplied density f λ [(m/s)²]", ("log", "linear")),
        ("fraction", "fraction of the band's power", ("linear", "linear")),
    ],
)
def test_each_kind_on_a_strouhal_axis(result, kind, label, scales):
    ax = result.spod.plot_spectrum(kind=kind, strouhal=(0.02, 8), ax=new_axes())
    f, density = result.frequency[:, 1], result.eigenvalue[:, 1]
    total = result.all_eigenvalues.sum("order")
    expected = {"density": density * 400, "premultiplied": f * density, "fraction": density / total}[kind]
    np.testing.assert_allclose(curves(ax)["bSPOD, mode 1"], [f / 400, expected])
    np.testing.assert_allclose(curves(ax)["tone"][0], 61.1 / 400, rtol=1e-3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Strouhal number St", label)
    assert (ax.get_xscale(), ax.get_yscale()) == scales
    shaded = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert shaded.min() >= 0 and shaded.max() >= curves(ax)["bSPOD, mode 0"][1].max()
    assert kind != "fraction" or shaded.max() <= 1


def test_the_labels_of_tones_follow_a_later_change_of_scale_or_range(result):
    ax = result.spod.plot_spectrum(ax=new_axes())
    (top,) = ax.child_axes
    for change, names in (({"xscale": "log"}, ["61.1", "180"]), ({"xlim": (100, 300)}, ["180"])):
        ax.set(**change)
        ax.figure.draw_without_rendering()
        labels = top.get_xticklabels()
        assert [label.get_text() for label in labels] == names
        seen = [label.get_window_extent().intervalx.mean() for label in labels]
        np.testing.assert_allclose(seen, ax.transData.transform([(float(n), 1) for n in names])[:, 0], atol=2)


def test_a_logarithmic_axis_keeps_negative_frequencies_and_drops_zero(record):
    two_sided = bd.welch_spod(record, n_fft=100, two_sided=True)
    ax = two_sided.spod.plot_spectrum(xscale="log", ax=new_axes())
    assert ax.get_xlim()[0] < -490
    ax = two_sided.sel(band=slice(0, None)).spod.plot_spectrum(xscale="log", ax=new_axes())
    assert 9 < ax.get_xlim()[0] < 10


def test_a_mode_lost_in_noise_shows_its_estimate_and_keeps_the_range():
    result = bd.bspod(np.random.default_rng(0).normal(size=(400, 2000)), n_f=40, dt=1)
    ax = result.spod.plot_spectrum(ax=new_axes())
    np.testing.assert_array_equal(curves(ax)["less the noise"][1], result.spod.confidence().estimate[:, 0])
    assert ax.get_ylim()[0] > result.eigenvalue.min() / 6


def test_units_are_not_claimed_where_weights_change_them(record):
    ax = bd.bspod(record, n_f=40, weights=0.1).spod.plot_spectrum(ax=new_axes())
    assert ax.get_ylabel() == "power spectral density"


def test_welch_lies_underneath_within_the_range(record, result):
    welch = bd.welch_spod(record, n_fft=100, n_modes=1)
    ax = result.spod.plot_spectrum(welch=welch, f_range=(100, 200), modes=[0, 1], ax=new_axes())
    assert list(curves(ax)) == ["Welch, mode 0", "bSPOD, mode 0", "bSPOD, mode 1", "tone"]
    part = welch.sel(band=slice(100, 200), mode=0)
    np.testing.assert_array_equal(curves(ax)["Welch, mode 0"], [part.band, part.eigenvalue])
    assert "Welch, mode 0" in curves(welch.spod.plot_spectrum(ax=new_axes()))


def test_selections_and_labels_with_markup_are_drawn(result):
    ax = result.sel(mode=1).spod.plot_spectrum(label=r"_$\bad$ 5%", ax=new_axes())
    assert ax.get_legend().get_texts()[0].get_text().strip() == r"_$\bad$ 5%, mode 1"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.eigenvalue[:, 1])
    ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize("ell", [0, 1, 3])
def test_frequency_weights_give_the_attributed_frequencies(ell):
    record = xr.DataArray(np.random.default_rng(0).normal(size=(2, 90, 5)), dims=("run", "time", "x"))
    result = bd.bspod(record, n_f=10, run_dim="run", dt=1, ell=ell)
    ax = result.spod.plot_weights(mode=1, ell=ell, ax=new_axes())
    for parity, line in enumerate(ax.lines):
        f, weight = line.get_xydata().T.reshape(2, 2, -1)
        np.testing.assert_allclose(np.nansum(weight, axis=1), 1)
        np.testing.assert_allclose(np.nansum(f * weight, axis=1), result.frequency[parity::2, 1])
    marks = [segment[0, 0] for segment in ax.collections[-1].get_segments()]
    np.testing.assert_allclose(marks, result.frequency[:, 1])


def test_what_cannot_be_drawn_is_refused(record, result):
    with pytest.raises(bd.OptionError, match="single bin"):
        bd.welch_spod(record, n_fft=100).spod.plot_weights(ax=new_axes())
    with pytest.raises(bd.OptionError, match="No band reaches"):
        result.spod.plot_spectrum(f_range=(600, 700), ax=new_axes())
    with pytest.raises(bd.OptionError, match="'premultiplied'"):
        result.spod.plot_spectrum(kind="energy", ax=new_axes())
    with pytest.raises(bd.OptionError, match="needs a result"):
        result.spod.plot_spectrum(welch=record, ax=new_axes())
    with pytest.raises(bd.OptionError, match="mode_shapes=True"):
        result.drop_vars("modes").spod.plot_mode(ax=new_axes())
