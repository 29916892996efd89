"""Attributes as strict JSON (RFC 8259), which has no infinity or NaN, and back."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

# Names the attributes in which the words below stand for numbers, as they do in Zarr's fill values.
NON_FINITE = "_non_finite"
_WORDS = {"Infinity": math.inf, "-Infinity": -math.inf, "NaN": math.nan}


def as_json(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """What JSON can hold of the attributes. Anything else becomes text."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
            return value.tolist()
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    kept, named = {}, []
    for name, value in from_json(attrs).items():
        # A NaN that marks missing values says nothing, and as a word it would trip decoders.
        if name == "_FillValue" or (name == "missing_value" and np.any(value != value)):
            continue
        text = json.dumps(value, default=plain)
        kept[str(name)] = json.loads(text, parse_constant=str)
        if json.dumps(kept[str(name)]) != text:
            named.append(str(name))
    return kept | ({NON_FINITE: named} if named else {})


def from_json(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """The attributes as they were before `as_json`."""
    named = attrs.get(NON_FINITE, ())
    return {
        name: _each(value, lambda word: _WORDS.get(word, word)) if name in named else value
        for name, value in attrs.items()
        if name != NON_FINITE
    }


def _each(value: Any, change: Callable[[str], object]) -> Any:
    if isinstance(value, dict):
        return {key: _each(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_each(item, change) for item in value]
    return change(value) if isinstance(value, str) else value
