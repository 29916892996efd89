"""The public interface as plain data.

With a release installed, ``python tests/promises/interface.py > tests/promises/VERSION.json`` records it.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
from unittest import mock

PUBLIC_MODULES = ("api", "io.", "analysis.", "plotting.", "cli.main")


def arguments(function):
    """Each as ``"KIND name=default"``, in order."""
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def flags(parser):
    return {
        name: {"nargs": a.nargs, "default": a.default, "choices": a.choices, "required": a.required}
        for a in parser._actions
        for name in a.option_strings or [a.dest]
        if name not in ("-h", "--help")
    }


def parsers():
    """The parser of each command, caught on its way through `main`."""
    from bspod_dask.cli.main import main

    caught = mock.patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True)
    with caught as parse, contextlib.suppress(SystemExit):
        parse.side_effect = SystemExit
        main(["--version"])
    top = parse.call_args.args[0]
    return {"bspod": top} | next(a.choices for a in top._actions if a.dest == "command")


def record():
    import xarray as xr

    import bspod_dask as bd
    from bspod_dask.cli.main import main
    from bspod_dask.engine.plan import Plan

    modules = [bd, *filter(inspect.ismodule, (getattr(bd, name) for name in bd.__all__))]
    names = {module.__name__: list(module.__all__) for module in modules}
    things = {
        f"{module}.{name}": getattr(importlib.import_module(module), name)
        for module in names
        for name in names[module]
    }
    functions = {name: thing for name, thing in things.items() if inspect.isfunction(thing)}
    functions |= {
        f"{f.__module__}.{f.__name__}": f
        for f in (*functions.values(), main)
        if f.__module__.removeprefix("bspod_dask.").startswith(PUBLIC_MODULES)
    }
    accessor, methods = xr.Dataset().spod, {}
    for name in (name for name in dir(accessor) if not name.startswith("_")):
        # Docstrings and pickles name a method's function in full.
        function = getattr(type(accessor), name)
        functions[f"{function.__module__}.{function.__name__}"] = function
        methods[name] = arguments(getattr(accessor, name))
    return {
        "names": names,
        "functions": {name: arguments(function) for name, function in functions.items()},
        "errors": {
            name: [base.__name__ for base in thing.__mro__[1:]]
            for name, thing in things.items()
            if inspect.isclass(thing)
        },
        "methods": methods,
        "plan": [field.name for field in dataclasses.fields(Plan)],
        "commands": {
            command: {name: flag for name, flag in flags(parser).items() if name != "command"}
            for command, parser in parsers().items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(record(), indent=1))
