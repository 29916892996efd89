import datetime

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from bspod_dask import OptionError, RecordError
from bspod_dask.labels.time_axis import find_time_dim, parse_step, step_from, time_axis

STEPS = np.arange(512)
MILLISECOND = datetime.timedelta(milliseconds=1)


def axis(times, units=None, **options):
    record = xr.Dataset(coords={"time": ("time", times, {"units": units} if units else {})})
    return time_axis(record, "time", **options)


def printed(times, form):
    return np.array([float(format(time, form)) for time in times])


# Times, their step, the accuracy that they allow, and the unit of frequency.
EVEN = {
    "float64": (STEPS * 1e-3, 1e-3, 0, ""),
    "integers": (np.uint16(7 + 3 * STEPS), 3, 0, ""),
    "summed": (np.cumsum(np.full(512, 0.1)), 0.1, 1e-12, ""),
    "epoch": (1.7e9 + STEPS * 1e-4, 1e-4, 1e-6, ""),
    "float32": (np.float32(1000 + STEPS * 1e-3), 1e-3, 1e-5, ""),
    "float32 widened": (np.float64(np.float32(1000 + STEPS * 1e-3)), 1e-3, 1e-5, ""),
    "six digits": (printed(9.9 + STEPS / 3000, "g"), 1 / 3000, 1e-4, ""),
    "six decimals": (printed(STEPS / 30000, ".6f"), 1 / 30000, 1e-5, ""),
    "datetime": (np.datetime64("2024-01-01", "ns") + STEPS * np.timedelta64(1, "ms"), 1e-3, 0, "Hz"),
    "zoned": (pd.date_range("2024-01-01", periods=512, freq="ms", tz="UTC"), 1e-3, 0, "Hz"),
    "timedelta": (STEPS * np.timedelta64(125, "us"), 1.25e-4, 0, "Hz"),
    "video": (np.rint(STEPS * 1000 / 30).astype("m8[ms]"), 1 / 30, 1e-5, "Hz"),
    "cftime": (
        np.array([cftime.DatetimeNoLeap(1, 2, 28) + int(n) * MILLISECOND for n in STEPS]),
        1e-3,
        0,
        "Hz",
    ),
}


@pytest.mark.parametrize("name", EVEN)
def test_even_axes(name):
    times, step, accuracy, units = EVEN[name]
    found = axis(times, uneven="interpolate")
    assert found.dt == pytest.approx(step, rel=accuracy, abs=0)
    assert (found.frequency_units, found.uneven_times) == (units, None)


@pytest.mark.parametrize("dropped", [1, 300, 510])
@pytest.mark.parametrize("name", EVEN)
def test_a_dropped_frame_is_placed(name, dropped):
    with pytest.raises(RecordError, match=f"uneven at index {dropped}:.*interpolate"):
        axis(EVEN[name][0][dropped != STEPS])


@given(
    st.integers(4, 300), st.floats(-4, 2), st.floats(0, 3000), st.sampled_from(["g", ".5e", ".9g"]), st.data()
)
def test_rounding_passes_and_hides_no_dropped_frame(n, exponent, start, form, data):
    times = printed((start + np.arange(n)) * 10**exponent, form)
    assert axis(times).dt == pytest.approx(10**exponent, rel=0.05 / n)
    with pytest.raises(RecordError, match="uneven"):
        axis(np.delete(times, data.draw(st.integers(1, n - 2))))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 2, 2, 3], "repeated at index 3"),
        (np.uint8([0, 1, 2, 1, 3]), "decreases at index 3"),
        ([0, 1, np.nan, 3], "index 2 is nan"),
        (np.array([0, 1, "NaT"], "M8[s]"), "index 2 is NaT"),
        ([0, 0.1, 0.21, 0.3, 0.4], "uneven at index 2"),
        (np.cumsum(1 + 1e-5 * STEPS), "uneven"),
        (np.delete(np.arange("2020-01", "2022-01", dtype="M8[M]"), 5), "uneven"),
        (["a", "b"], "not times"),
        ([0.5], "too short"),
    ],
)
def test_unusable_axes(times, message):
    with pytest.raises(RecordError, match=message):
        axis(times)


def test_adaptive_steps_are_handed_on():
    found = axis(5 + np.array([0, 1, 2.5, 4.5]), "ms", uneven="interpolate")
    assert (found.dt, found.frequency_units) == (1.5, "1/ms")
    assert found.uneven_times.tolist() == [0, 1, 2.5, 4.5]


def test_dt_overrides():
    assert axis([0, 1, 1, 7], "s", dt=0.5).frequency_units == "Hz"
    assert axis([0, 1], "ms", dt=0.5).frequency_units == ""
    for step in (MILLISECOND, np.timedelta64(1, "ms"), pd.Timedelta("1ms")):
        found = axis([0, 1], dt=step)
        assert (found.dt, found.frequency_units) == (1e-3, "Hz")
    for step in (0, -1, np.nan, np.inf, "1", True, [1, 2], 1j):
        with pytest.raises(OptionError, match="dt must be"):
            axis([0, 1], dt=step)
    with pytest.raises(OptionError, match="uneven must be"):
        axis([0, 1], uneven="yes")


def test_steps_and_rates_with_units():
    for text, seconds in {"0.1ms": 1e-4, " 125 \u00b5s": 1.25e-4, "2e-3s": 2e-3, ".5h": 1800}.items():
        assert parse_step(text) == (seconds, True)
    for rate in (2000, np.float32(2000), "2000", "2kHz", "0.002 MHz"):
        assert parse_step(step_from(None, rate)) == (5e-4, True)
    assert (step_from(None, None), step_from(0.5, None)) == (None, 0.5)
    for text in ("0ms", "-1s", "1 Hz", "ms", "1e999s", "1,5ms"):
        with pytest.raises(OptionError, match="dt must be"):
            parse_step(text)
    for rate in (0, -1, np.inf, True, "2ms", "2mhz", [1]):
        with pytest.raises(OptionError, match="fs must be"):
            step_from(None, rate)
    with pytest.raises(OptionError, match="Both dt"):
        step_from(1, 1)


@pytest.mark.parametrize(
    ("dates", "months"),
    [
        (pd.date_range("1980-01-01", periods=240, freq="MS"), 1),
        (pd.date_range("1980-01-01", periods=240, freq="ME"), 1),
        (pd.date_range("1980-01-01", periods=80, freq="QS"), 3),
        (np.arange("1900", "2000", dtype="M8[Y]"), 12),
        (np.array([cftime.DatetimeNoLeap(1 + n // 12, 1 + n % 12, 15) for n in range(240)]), 1),
    ],
)
def test_calendar_months_are_even(dates, months):
    found = axis(dates)
    assert (found.dt, found.frequency_units) == (pytest.approx(months * 365.25 * 7200, rel=1e-3), "Hz")
    assert axis(dates, dt=1).frequency_units == ""
    assert axis(dates, dt=found.dt).frequency_units == "Hz"


def test_a_compound_unit_is_bracketed():
    assert axis([0, 1], "D/U").frequency_units == "1/(D/U)"


def test_other_coordinates_along_time():
    second = xr.Dataset(coords={"time": STEPS * 0.5, "step": ("time", STEPS**2)})
    assert time_axis(second, "time").dt == 0.5
    counted = xr.Dataset(coords={"frame": STEPS})
    with pytest.raises(RecordError, match="no time step.*dt="):
        time_axis(counted, "frame")
    assert time_axis(counted.assign_coords(t=("frame", STEPS * 0.25)), "frame").dt == 0.25


def test_finding_the_dimension():
    def record(*dims, **coords):
        return xr.DataArray(np.zeros((2,) * len(dims)), coords, dims)

    dates = np.array([0, 1], "M8[s]")
    assert find_time_dim(record("x", "Time"), None) == "Time"
    assert find_time_dim(record("x", "day", day=dates), None) == "day"
    assert find_time_dim(record("run", "time", run=dates), None) == "time"
    assert find_time_dim(record("time", "t"), "t") == "t"
    with pytest.raises(RecordError, match="Several.*time_dim="):
        find_time_dim(record("time", "t"), None)
    with pytest.raises(RecordError, match="no time dimension.*time_dim="):
        find_time_dim(record("x", "y"), None)
    with pytest.raises(OptionError, match="not a dimension"):
        find_time_dim(record("x", "time"), "t")
