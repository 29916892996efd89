"""Which files make up a record, given a file, a folder, a pattern or a list."""

import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from bspod_dask.errors import OptionError, RecordError
from bspod_dask.io.formats import Files, Format, format_of
from bspod_dask.io.names import listing
from bspod_dask.io.numbering import as_number, by_pattern, in_order
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import Url, absolute, archive, file_system, in_zip, is_url, reading, shown, size_of
from bspod_dask.io.sniff import Head
from bspod_dask.io.unreadable import unreadable

_RANKS = {"picture": 0, "spare": 1, "series": 2, "log": 2, "index": 3}
# Fewer images than this beside another file are taken for plots of it.
_LEAST_FRAMES = 16


class _Found(NamedTuple):
    """Files whose names differ only in their numbers."""

    format: Format
    paths: list[str]


def find_files(given: object, options: ReadOptions) -> Files:
    """The files that `given` stands for."""
    is_one = isinstance(given, str | bytes | dict) or hasattr(given, "shape")
    listed = given if isinstance(given, Iterable) and not is_one else [given]
    paths = [absolute(path, options.storage_options) for path in listed]
    if not paths:
        raise OptionError("The list of files is empty.")
    matches = [found for path in paths for found in _expand(path)]
    if len(paths) > 1:
        files = _from_list(matches, options)
    elif len(matches) > 1:
        files = _choose(matches, paths[0], options)
    else:
        files = _from_path(matches[0], options)
    if is_url(first := files.groups[0][0]) and not files.format.is_remote:
        remedy = "Unzip the archive" if first.startswith("zip:") else "Download it"
        raise RecordError(f"{shown(first)} is in a format that is read from plain files only. {remedy}.")
    return files


def _from_path(path: str, options: ReadOptions) -> Files:
    if kind := format_of(path):
        return Files(kind, [(path,)])
    head = Head.of(path)
    if head.zipped():
        inside = Url.at(f"zip://::{path}", {path.partition(":")[0]: options.storage_options or {}})
        return _from_path(inside if is_url(path) else str(inside), options)
    if not head.is_folder:
        raise unreadable(path)
    children = _children(path)
    if in_zip(path) and len(children) == 1:
        return _from_path(children[0], options)
    return _choose(children, path, options)


def _expand(path: str) -> list[str]:
    """The files that match `path` as a pattern, unless there is one of that very name."""
    if os.path.exists(path) or (is_url(path) and "*" not in path):
        return [path]
    with reading(path):
        found = _remote_matches(path) if is_url(path) else _local_matches(path)
    if not found:
        raise RecordError(
            f"{shown(path)} does not exist, and no file matches it as a pattern. Check the path."
        )
    return sorted(found)


def _local_matches(path: str) -> list[str]:
    # Brackets in the name of a folder that exists are not part of the pattern.
    folder = os.path.dirname(path)
    while folder != os.path.dirname(folder) and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    rest, start = os.path.relpath(path, folder), os.path.join(folder, "")
    for spelling in (rest, rest.replace("[", "[[]")):
        if found := glob.glob(spelling, root_dir=folder, recursive=True):
            return [start + name for name in found]
    return []


def _remote_matches(url: str) -> list[str]:
    if inside := in_zip(url):
        return [f"zip://{name}::{inside[0]}" for name in fnmatch.filter(_members(inside[0]), inside[1])]
    system, wanted = file_system(url)
    outer = "".join(url.partition("::")[1:])
    names = (name if is_url(name) else system.unstrip_protocol(name) for name in system.glob(wanted))
    return [Url.at(name + outer, getattr(url, "options", None)) for name in names]


def _members(path: str) -> list[str]:
    """The files in a zip archive, without hidden ones and the copies that macOS adds."""
    return [name for name in archive(path).namelist() if not re.search(r"^__MACOSX|(^|/)\.(?!z)|/$", name)]


def _children(folder: str) -> list[str]:
    with reading(folder):
        if inside := in_zip(folder):
            start = f"{inside[1]}/".lstrip("/")
            below = (name[len(start) :] for name in _members(inside[0]) if name.startswith(start))
            return [f"zip://{start}{name}::{inside[0]}" for name in sorted({n.split("/")[0] for n in below})]
        start = os.path.join(folder, "")
        return [start + name for name in sorted(os.listdir(folder)) if name[0] != "."]


def _from_list(paths: list[str], options: ReadOptions) -> Files:
    if found := _in_numbered_folders(paths, options):
        return found
    patterns = len(by_pattern(paths))
    if patterns == 1:
        paths = in_order(paths, check=options.holes == "raise")
    elif patterns < len(paths) and len({os.path.dirname(path) for path in paths}) == 1:
        # A shell's expansion of "folder/*": a series in alphabetical order, with whatever lies beside it.
        return _choose(paths, os.path.dirname(paths[0]), options, strict=True)
    kind = format_of(paths[0])
    if kind is None:
        raise _nothing_in(paths[0], []) if os.path.isdir(paths[0]) else unreadable(paths[0])
    return Files(kind, [(path,) for path in paths])


def _choose(paths: list[str], where: str, options: ReadOptions, *, strict: bool = False) -> Files:
    """The one series among `paths`. With `strict`, no other file that holds data may be left out."""
    groups = by_pattern(paths)
    known = [_Found(kind, group) for group in groups if (kind := _kind(group, options))]
    found = _foremost(known)
    is_faint = all(own.format.role == "picture" for own in found)
    series = [own for own in found if len(own.paths) > 1]
    files = None
    if found and all(own.format.role == "log" for own in found) and not _is_numbered(found[0].paths):
        files = Files(found[0].format, [(path,) for own in found for path in own.paths])
    elif not series or is_faint or _is_numbered(series[0].paths):
        is_listed = any(own.format.role == "index" and not _is_numbered(own.paths) for own in found)
        files = None if is_listed else _in_numbered_folders(paths, options)
    if files is None:
        # Text that should be a long series, and cannot be read, is no reason to take what lies beside it.
        is_sure = not is_faint and (bool(series) or not found[0].format.confirm)
        taken = {id(own.paths) for own in known}
        unsure = [] if is_sure else [group for group in groups if id(group) not in taken]
        texts = [_Found(kind, group) for group in unsure if (kind := format_of(group[0])) and kind.confirm]
        most = max((len(own.paths) for own in found if is_faint), default=0) // 2
        if texts and (not found or any(len(own.paths) > max(2, most) for own in texts)):
            found = [max(texts, key=lambda own: len(own.paths))]
        elif not strict:
            found = series or found
        if len(found) != 1:
            raise _several(where, found) if found else _nothing_in(where, groups)
        if not series and found[0].format.confirm:
            _refuse_beside_snapshots(found[0].paths[0], unsure, where)
        ordered = in_order(found[0].paths, check=options.holes == "raise")
        files = Files(found[0].format, [(path,) for path in ordered])
    return replace(files, left_out=_passed_over(groups, files, known))


def _refuse_beside_snapshots(table: str, unknown: list[list[str]], where: str) -> None:
    """A lone table beside a long series of binary files that cannot be read is only the log of that run."""
    for group in sorted(unknown, key=len, reverse=True):
        if len(group) < _LEAST_FRAMES or not (is_url(group[0]) or os.access(group[0], os.R_OK)):
            continue
        head = Head.of(group[0])
        if head.data and not head.text and not head.has_suffix(".pdf") and not format_of(group[0]):
            raise RecordError(
                f"{shown(where)} holds a series of {len(group)} files that cannot be read. "
                f"{unreadable(group[0])} For the table beside them, open {shown(table)}."
            )


def _foremost(found: list[_Found]) -> list[_Found]:
    """Those with the best claim to be the record."""
    frames = [own for own in found if own.format.role == "picture" and len(own.paths) >= _LEAST_FRAMES]
    others = [own for own in found if own.format.role != "picture"]
    if frames and all(len(own.paths) == 1 and own.format.role != "index" for own in others):
        # A small file beside a camera's frames holds its settings. A large one may be made from them.
        sizes = {own.paths[0]: size_of(own.paths[0]) for own in others if own.format.role != "spare"}
        if max(sizes.values(), default=0) < size_of(frames[0].paths[0]) * len(frames[0].paths) / 10:
            return frames
    best = max((_RANKS[own.format.role] for own in found), default=0)
    return [own for own in found if _RANKS[own.format.role] == best]


def _passed_over(groups: list[list[str]], files: Files, known: list[_Found]) -> dict[str, str]:
    """What lay beside the record, and why it is no part of it."""
    if files.format.role == "index":
        return {}  # it lists the files beside it
    used = {*files.paths, *(files.folders or ())}
    readable = {own.paths[0] for own in known}
    return {
        repr(os.path.basename(shown(group[0]).partition("::")[0]))
        + f" and {len(group) - 1} like it" * (len(group) > 1): (
            "in the folder, but of another series" if group[0] in readable else "in the folder, but no record"
        )
        for group in groups
        if group[0] not in used and not (files.format.role == "log" and os.path.isdir(group[0]))
    }


def _several(where: str, found: list[_Found]) -> RecordError:
    folder = os.path.commonpath([os.path.dirname(own.paths[0]) for own in found])
    names = [own.paths[0][len(folder) :].lstrip("/\\") for own in found]
    largest = max(found, key=lambda own: size_of(own.paths[0]) * len(own.paths))
    first, *outer = shown(largest.paths[0]).partition("::")
    stem, suffix = os.path.splitext(name := os.path.basename(first))
    example = first.removesuffix(name) + re.sub(r"\d+", "*", stem) + suffix + "".join(outer)
    return RecordError(
        f"{shown(where)} holds several records, which start with {listing(map(shown, names))}. Choose one "
        f"file, or one series with a pattern such as {example!r}."
    )


def _nothing_in(where: str, groups: list[list[str]]) -> RecordError:
    folders = [os.path.basename(path) for group in groups for path in group[:20] if os.path.isdir(path)]
    files = [group for group in groups if not Head.of(group[0]).is_folder]
    advice = [str(unreadable(max(files, key=len)[0]))] if files else []
    advice += [f"Try one of its folders: {listing(folders)}."] if folders else []
    remedy = " ".join(advice) or "Check the path."
    return RecordError(f"{shown(where)} holds no snapshots in a format that can be read. {remedy}")


def _kind(group: Sequence[str], options: ReadOptions) -> Format | None:
    """The format of a group of files. A few are tried, so that a damaged one is named later, not hidden."""
    for path in dict.fromkeys((group[0], group[len(group) // 2], group[-1])):
        kind = format_of(path) if is_url(path) or os.access(path, os.R_OK) else None
        if kind and (len(group) > 1 or not kind.confirm if is_url(path) else kind.confirms(path, options)):
            return kind
    return None


def _is_numbered(paths: Sequence[str]) -> bool:
    """Whether the files are spread over folders whose names are numbers."""
    if as_number(os.path.basename(os.path.dirname(paths[0]))) is None:
        return False
    folders = {os.path.dirname(path) for path in paths}
    return len(folders) > 1 and all(as_number(os.path.basename(folder)) is not None for folder in folders)


def _in_numbered_folders(paths: list[str], options: ReadOptions) -> Files | None:
    """The files of OpenFOAM's layout, which has a folder for each time and in it a file for each field."""
    numbered = (group for group in by_pattern(paths) if as_number(os.path.basename(group[0])) is not None)
    folders = [path for group in numbered for path in group if os.path.isdir(path)]
    if folders:
        paths = [path for folder in folders for path in _children(folder)]
    elif paths and _is_numbered(paths):
        folders = list(dict.fromkeys(map(os.path.dirname, paths)))
    if not folders or len({os.path.dirname(folder) for folder in folders}) > 1:
        return None
    by_name: dict[str, list[str]] = {}
    for path in paths:
        by_name.setdefault(os.path.basename(path), []).append(path)
    known = [_Found(kind, group) for group in by_name.values() if (kind := _kind(group, options))]
    known = [own for own in known if own.format.role != "picture"] or known
    kinds = {os.path.basename(own.paths[0]): own.format for own in known}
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
