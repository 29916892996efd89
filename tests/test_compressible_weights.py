import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from tests.checks import labelled

GAMMA, MACH = 1.3, 0.9


def gas(size=0.1):
    base = {"T": 1.5, "u": 0.5, "u_r": 0.0, "rho": 0.8}
    wave = {name: labelled((30, 3, 4), seed=i) for i, name in enumerate(base)}
    return xr.Dataset({n: base[n] + 9 * w.x + size * (w - w.mean("time")) for n, w in wave.items()})


@pytest.mark.parametrize(
    "form", [lambda r: r, lambda r: r.chunk(time=7, x=3), lambda r: r.to_dataarray().transpose(..., "time")]
)
def test_the_weights_of_a_record_without_dimensions(form):
    rho, t = (gas()[name].mean("time").values for name in ("rho", "T"))
    weights = bd.weights.compressible(form(gas()), mach=MACH, gamma=GAMMA, max_memory=4000)
    expected = [rho / (GAMMA * (GAMMA - 1) * t * MACH**2), rho, rho, t / (GAMMA * rho * MACH**2)]
    np.testing.assert_allclose(weights, expected, rtol=1e-12)
    assert weights["variable"].values.tolist() == ["T", "u", "u_r", "rho"]


def test_pressure_and_entropy_hold_the_same_energy_as_density_and_temperature():
    r, record = 287.0, gas(1e-6)
    other = record[["u", "u_r"]].assign(
        p=record.rho * r * record["T"], s=r * (np.log(record["T"]) / (GAMMA - 1) - np.log(record.rho))
    )
    means = {"density": record.rho.mean("time"), "temperature": record["T"].mean("time")}
    energies = [
        (
            own.var("time").to_dataarray()
            * bd.weights.compressible(own, gas_constant=r, gamma=GAMMA, **given)
        ).sum("variable")
        for own, given in ((record, {}), (other, means))
    ]
    np.testing.assert_allclose(*energies, rtol=1e-4)


def test_unusual_names_masks_and_averages():
    record = gas().rename(rho="d", u="q1").drop_vars("T")
    weights = bd.weights.compressible(
        record.where(record.x > 0), mach=1, density="d", temperature=2, velocities=["q1"], over="y"
    )
    rho = record.d.mean(["time", "y"]).values * [0, 1, 1, 1]
    np.testing.assert_allclose(weights.sel(variable="q1"), rho)
    np.testing.assert_allclose(weights.sel(variable="d")[1:], 2 / 1.4 / rho[1:])


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (gas(), {"mach": None}, "one of mach="),
        (gas(), {"gas_constant": 287}, "one of mach="),
        (gas(), {"gamma": 1}, "above 1"),
        (gas(), {"over": "z"}, "'z' is not a dimension"),
        (gas(), {"density": xr.DataArray([1, 2], dims="x")}, "record's grid"),
        (gas(), {"density": "rh0"}, "Did you mean 'rho'"),
        (gas().assign(p=gas().rho), {}, "twice"),
        (gas().assign(k=gas().rho), {}, "'k' has no part"),
        (gas().drop_vars("T"), {}, "no temperature"),
        (gas() - gas().mean("time"), {}, "only fluctuations"),
        (gas().assign(T=gas()["T"].assign_attrs(units="degC")), {}, "absolute"),
    ],
)
def test_refusals(record, options, message):
    with pytest.raises(bd.BspodError, match=message):
        bd.weights.compressible(record, **{"mach": MACH, **options})
