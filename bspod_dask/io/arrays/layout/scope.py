"""Which arrays belong with a field, in a file whose groups hold several records."""

import os
from collections.abc import Sequence
from dataclasses import replace

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.catalogue import Catalogue
from bspod_dask.io.arrays.layout.roles import is_clock, is_field_like, position, same_values
from bspod_dask.io.names import group_of, leaf, listing
from bspod_dask.io.paths import shown

ELSEWHERE = "belongs to another group"


def around(catalogue: Catalogue, fields: Sequence[str]) -> Catalogue:
    """The catalogue without the arrays that nearer ones hide from `fields`, or that serve others."""
    if not any("/" in name for name in catalogue.entries):
        return catalogue
    seen: dict[str, str] = {}
    for field in {group_of(name): name for name in fields}.values():
        for short, name in _visible(catalogue, field).items():
            one, other = catalogue.entries[seen.setdefault(short, name)], catalogue.entries[name]
            is_label = is_clock(name, other) or position(name) or other.dims == (short,)
            if one is not other and is_label and not same_values(one.read(), other.read()):
                groups = dict.fromkeys("/".join(group_of(own)) for own in fields)
                raise RecordError(
                    f"{shown(catalogue.path)} holds records with different {short!r} in the groups "
                    f"{listing(groups)}. Choose one group, or its fields, with variables= (--variables)."
                )
    kept = {*fields, *seen.values()}
    return replace(
        catalogue,
        entries={name: entry for name, entry in catalogue.entries.items() if name in kept},
        attrs=catalogue.attrs_above(fields[0]),
        left_out={
            **catalogue.left_out,
            **{name: ELSEWHERE for name in catalogue.entries if name not in kept},
        },
    )


def distinct(catalogue: Catalogue, names: Sequence[str]) -> list[str]:
    """`names` with one name, the outermost, for an array that is linked under several."""
    first: dict[object, str] = {}
    for name in sorted(names, key=lambda name: name.count("/")):
        first.setdefault(catalogue.entries[name].identity or name, name)
    return [name for name in names if name in first.values()]


def _visible(catalogue: Catalogue, field: str) -> dict[str, str]:
    """For each short name, the entry that `field` sees: in its own group, then above it, then beside it.

    A group beside it is looked into only if it holds no such field itself, as ``/grid`` does not.
    """
    home, own = group_of(field), catalogue.entries[field]

    def branch(name: str) -> tuple[int, tuple[str, ...]]:
        """How many groups up the ways part, and the first group down from there, if any."""
        shared = len(os.path.commonprefix([home, group_of(name)]))  # type: ignore[arg-type]
        return len(home) - shared, group_of(name)[: shared + 1] if len(group_of(name)) > shared else ()

    rivals = {
        branch(name)[1]
        for name, entry in catalogue.entries.items()
        if is_field_like(name, entry)
        and (entry.identity or name) != (own.identity or field)
        and len(entry.squeezed) >= min(len(own.squeezed), 2 if entry.dims else len(own.squeezed))
    }
    nearest: dict[str, list[tuple[tuple[bool, int], str]]] = {}
    for name, entry in catalogue.entries.items():
        up, down = branch(name)
        fits = not is_clock(name, entry) or set(entry.squeezed) <= set(own.shape)
        if not down or (down not in rivals and fits):
            nearest.setdefault(leaf(name), []).append(((bool(down), up), name))
    found = {}
    for short, ranked in nearest.items():
        best = [name for distance, name in ranked if distance == min(ranked)[0]]
        if len(distinct(catalogue, best)) == 1:
            found[short] = best[0]
    return found
