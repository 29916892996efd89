"""What a release offered keeps working. Additions pass; removals and changes fail."""

import dataclasses
import importlib
import json
import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import bspod_dask as bd
from tests.promises import interface

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}


def each(part):
    """Every entry of that part, in every release."""
    cases = [
        pytest.param(name, released, id=f"{version}-{name}")
        for version, release in RELEASES.items()
        for name, released in release[part].items()
    ]
    return pytest.mark.parametrize(("name", "released"), cases)


def broken_calls(released, now):
    """The reasons why a call that fitted the `released` arguments may not fit those of `now`."""
    reasons = []
    by_position = [argument for argument in released if argument.startswith("POSITIONAL")]
    # An argument may gain a default, and a keyword may become positional too.
    for old, new in zip(by_position, [*now, *[""] * len(by_position)], strict=False):
        if new != old and not ("=" not in old and new.startswith(f"{old}=")):
            reasons.append(f"{old} became {new}")
    keywords = [argument.partition(" ")[2] for argument in now if "KEYWORD" in argument]
    for kind, _, old in (argument.partition(" ") for argument in released):
        if kind == "KEYWORD_ONLY" and old not in keywords + [new.partition("=")[0] for new in keywords]:
            reasons.append(f"{old} is gone or has another default")
        if kind.startswith("VAR") and not any(new.startswith(kind) for new in now):
            reasons.append(f"{old} is gone")
    reasons += [
        f"{new} is required" for new in now if "=" not in new and "VAR_" not in new and new not in released
    ]
    return reasons


@pytest.mark.parametrize(
    ("function", "fits"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, new=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, c=2, new: 0, False),
    ],
)
def test_the_comparison_tells_additions_from_changes(function, fits):
    released = interface.arguments(lambda a, b=1, *, c=2: 0)
    assert (not broken_calls(released, interface.arguments(function))) == fits


@each("names")
def test_names(name, released):
    module = importlib.import_module(name)
    assert set(released) <= set(module.__all__)
    assert all(hasattr(module, member) for member in module.__all__)


@each("functions")
def test_functions_keep_their_modules_arguments_and_defaults(name, released):
    function = pkgutil.resolve_name(":".join(name.rsplit(".", 1)))
    assert not broken_calls(released, interface.arguments(function))
    assert pickle.loads(pickle.dumps(function)) is function


@each("errors")
def test_errors_are_caught_as_before(name, released):
    assert set(released) <= {base.__name__ for base in pkgutil.resolve_name(name).__mro__}


@each("methods")
def test_methods_of_a_result(name, released):
    now = interface.arguments(getattr(xr.Dataset().spod, name))
    assert not broken_calls(released, now)


def test_fields_of_a_plan():
    plan = bd.plan(np.zeros((64, 4)), 4, dt=1)
    assert isinstance(plan, pkgutil.resolve_name("bspod_dask.engine.plan:Plan"))
    for release in RELEASES.values():
        assert set(release["plan"]) <= {field.name for field in dataclasses.fields(plan)}


@each("commands")
def test_commands_and_flags(name, released):
    now = interface.flags(interface.parsers()[name])
    assert set(released) <= set(now)
    assert all(
        released.get(name, {}).get("required")
        for name, flag in now.items()
        if flag["required"] and name != "command"
    )
    for name, old in released.items():
        new = now[name]
        assert (name, new["nargs"], new["default"]) == (name, old["nargs"], old["default"])
        assert new["choices"] is None or (old["choices"] and set(old["choices"]) <= set(new["choices"])), name
