"""Which files make up a record, given a file, a folder, a pattern or a list."""

import glob
import os
import re
from collections.abc import Iterable, Sequence

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.formats import Files, Format, format_of
from bspod_dask.io.names import listing
from bspod_dask.io.numbering import as_number, in_order, pattern
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import absolute, is_url, reading


def find_files(given: object, options: ReadOptions) -> Files:
    """The files that `given` stands for."""
    is_one = isinstance(given, str | bytes | dict) or hasattr(given, "shape")
    paths = [absolute(path) for path in (given if isinstance(given, Iterable) and not is_one else [given])]
    if not paths:
        raise OptionError("The list of files is empty.")
    if len(paths) > 1:
        return _from_list([found for path in paths for found in _expand(path)], options)
    matches = _expand(paths[0])
    if len(matches) > 1:
        return _choose(matches, paths[0], options)
    if kind := format_of(matches[0]):
        return Files(kind, [(matches[0],)])
    if not os.path.isdir(matches[0]):
        raise _unknown(matches[0])
    return _choose(_children(matches[0]), matches[0], options)


def _unknown(path: str) -> RecordError:
    return RecordError(
        f"{path} is empty, or in none of the formats that can be read: Zarr, NetCDF, HDF5, MATLAB, .npy, "
        "text tables, OpenFOAM, VTK and DaVis .vc7. Export it in one of these."
    )


def _expand(path: str) -> list[str]:
    if is_url(path) or os.path.exists(path):
        return [path]
    # Brackets in the name of a folder that exists are not part of the pattern.
    folder = os.path.dirname(path)
    while folder != os.path.dirname(folder) and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    rest = os.path.relpath(path, folder)
    for spelling in (rest, rest.replace("[", "[[]")):
        if found := glob.glob(spelling, root_dir=folder, recursive=True):
            return sorted(os.path.join(folder, name) for name in found)
    raise RecordError(f"{path} does not exist, and no file matches it as a pattern. Check the path.")


def _children(folder: str) -> list[str]:
    with reading(folder):
        return [os.path.join(folder, name) for name in sorted(os.listdir(folder)) if not name.startswith(".")]


def _from_list(paths: list[str], options: ReadOptions) -> Files:
    if found := _in_numbered_folders(paths, options):
        return found
    if len({pattern(path) for path in paths}) == 1:
        paths = in_order(paths, check=options.holes == "raise")
    elif (
        len({pattern(path) for path in paths}) < len(paths) and len({os.path.dirname(p) for p in paths}) == 1
    ):
        # A shell's expansion of "folder/*": a series in alphabetical order, with whatever lies beside it.
        return _choose(paths, os.path.dirname(paths[0]), options, strict=True)
    kind = format_of(paths[0])
    if kind is None:
        raise _unknown(paths[0])
    return Files(kind, [(path,) for path in paths])


def _choose(paths: list[str], where: str, options: ReadOptions, *, strict: bool = False) -> Files:
    """The one series among `paths`. With `strict`, no other file that holds data may be left out."""
    by_pattern: dict[str, list[str]] = {}
    for path in paths:
        by_pattern.setdefault(pattern(path), []).append(path)
    found = [(kind, group) for group in by_pattern.values() if (kind := _kind(group, options))]
    if found and all(kind.role == "log" for kind, _ in found) and not _is_numbered(found[0][1]):
        return Files(found[0][0], [(path,) for _, group in found for path in group])
    found = [entry for entry in found if entry[0].role == "index"] or found
    found = [entry for entry in found if entry[0].role != "spare"] or found
    series = [entry for entry in found if len(entry[1]) > 1]
    if (not series or _is_numbered(series[0][1])) and (nested := _in_numbered_folders(paths, options)):
        return nested
    found = found if strict else series or found
    if len(found) > 1:
        folder = os.path.commonpath([os.path.dirname(group[0]) for _, group in found])
        names = [os.path.relpath(group[0], folder) for _, group in found]
        raise RecordError(
            f"{where} holds several records, which start with {listing(names)}. Choose one file, or one "
            f"series with a pattern such as {_starred(found[0][1][0])!r}."
        )
    # A long series that cannot be read is no reason to take the lone file beside it.
    is_sure = bool(found) and (bool(series) or not found[0][0].confirm)
    unsure = [] if is_sure else by_pattern.values()
    doubtful = [(kind, group) for group in unsure if (kind := format_of(group[0])) and kind.confirm]
    if found and all(len(group) <= 2 for _, group in doubtful):
        kind, group = found[0]
    elif doubtful:
        kind, group = max(doubtful, key=lambda entry: len(entry[1]))
    else:
        folders = [os.path.basename(path) for path in paths if os.path.isdir(path)]
        advice = f"Try one of its folders: {listing(folders)}." if folders else "Check the path."
        raise RecordError(f"{where} holds no snapshots in a format that can be read. {advice}")
    return Files(kind, [(path,) for path in in_order(group, check=options.holes == "raise")])


def _starred(path: str) -> str:
    stem, suffix = os.path.splitext(os.path.basename(path))
    return os.path.join(os.path.dirname(path), re.sub(r"\d+", "*", stem) + suffix)


def _kind(group: Sequence[str], options: ReadOptions) -> Format | None:
    """The format of a group of files. A few are tried, so that a damaged one is named later, not hidden."""
    for path in dict.fromkeys((group[0], group[len(group) // 2], group[-1])):
        kind = format_of(path) if os.access(path, os.R_OK) else None
        if kind and kind.confirms(path, options):
            return kind
    return None


def _is_numbered(paths: Sequence[str]) -> bool:
    """Whether the files are spread over folders whose names are numbers."""
    folders = {os.path.dirname(path) for path in paths}
    return len(folders) > 1 and all(as_number(os.path.basename(folder)) is not None for folder in folders)


def _in_numbered_folders(paths: list[str], options: ReadOptions) -> Files | None:
    """The files of OpenFOAM's layout, which has a folder for each time and in it a file for each field."""
    folders = [
        path for path in paths if as_number(os.path.basename(path)) is not None and os.path.isdir(path)
    ]
    if folders:
        paths = [path for folder in folders for path in _children(folder)]
    elif _is_numbered(paths):
        folders = list(dict.fromkeys(map(os.path.dirname, paths)))
    if not folders or len({os.path.dirname(folder) for folder in folders}) > 1:
        return None
    by_name: dict[str, list[str]] = {}
    for path in paths:
        by_name.setdefault(os.path.basename(path), []).append(path)
    kinds = {name: kind for name, group in by_name.items() if (kind := _kind(group, options))}
    if {kind.role for kind in kinds.values()} == {"log"}:
        folders = in_order(folders, check=False)
        files = [path for name in kinds for path in by_name[name] if os.path.getsize(path)]
        files.sort(key=lambda path: (folders.index(os.path.dirname(path)), path))
        return Files(next(iter(kinds.values())), [(path,) for path in files])
    names = sorted(name for name in kinds if len(by_name[name]) > 1 or len(folders) == 1)
    if not names:
        return None
    folders = in_order(folders, check=False)
    groups = [tuple(os.path.join(folder, name) for name in names) for folder in folders]
    present = set(paths)
    if missing := [path for group in groups for path in group if path not in present]:
        raise RecordError(
            f"{missing[0]} is missing, but other folders have it. Restore it, or use a pattern."
        )
    if len({kinds[name] for name in names}) > 1:
        raise RecordError(f"{folders[0]} holds several formats: {listing(names)}. Choose one with a pattern.")
    return Files(kinds[names[0]], groups, folders)
