"""Suggest the name that a mistyped one was meant to be."""

import difflib
from collections.abc import Iterable


def did_you_mean(word: object, known: Iterable[object]) -> str:
    """A sentence for an error message, with a space in front, or nothing if no known name is close.

    Examples
    --------
    >>> f"There is no field 'presure'.{did_you_mean('presure', ['u', 'pressure'])}"
    "There is no field 'presure'. Did you mean 'pressure'?"
    >>> did_you_mean("U", ["u", "v"]), did_you_mean("w", ["u", "v"])
    (" Did you mean 'u'?", '')
    """
    typed = _plain(word)
    names = {str(name): _plain(name) for name in known if str(name) != str(word)}
    likeness = {name: _likeness(typed, plain) for name, plain in names.items()}
    best = max(likeness.values(), default=0.0)
    close = [repr(name) for name in names if likeness[name] == best >= 0.6]
    return f" Did you mean {' or '.join(close[:3])}?" if close else ""


def _plain(name: object) -> str:
    return "".join(c for c in str(name).casefold() if c not in " -_")


def _likeness(typed: str, name: str) -> float:
    ratio = difflib.SequenceMatcher(None, typed, name).ratio()
    # Swapped letters, and the start of a long name, are likelier than their share of matching letters says.
    likely = sorted(typed) == sorted(name) or (len(typed) > 2 and name.startswith(typed))
    return max(ratio, 0.8) if likely else ratio
