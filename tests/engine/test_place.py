"""Reading, copying and removing many files."""

import threading

import numpy as np
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

from bspod_dask.engine.buffers import Buffers
from bspod_dask.engine.source.zarr_chunks import ZarrChunks
from bspod_dask.errors import StoreError
from bspod_dask.storage.locations import Location


def test_files_of_any_size_are_read_whole_and_in_order(tmp_path):
    contents = {str(size): bytes(range(size)) if size % 7 != 3 else None for size in range(80)}
    for name, content in contents.items():
        if content is not None:
            (tmp_path / name).write_bytes(content)
    found = Location.at(tmp_path).read_each(list(contents), np.empty(40, np.uint8))
    assert [None if data is None else bytes(data) for data in found] == list(contents.values())


@pytest.mark.parametrize("layout", [{}, {"shards": (4, 6)}, {"zarr_format": 2}])
def test_a_read_gives_the_stamp_that_a_resume_will_find(layout, tmp_path):
    array = zarr.create_array(tmp_path / "u", shape=(10, 6), chunks=(2, 3), dtype="f4", **layout)
    array[2:] = values = np.arange(48).reshape(8, 6)  # the first chunks are absent
    chunks, box, out = ZarrChunks.of(array), np.s_[1:7, 2:6], np.empty((6, 4), "f4")
    stamp = chunks.read_stamped(box, out, Buffers())
    np.testing.assert_array_equal(out, [[0] * 4, *values[:5, 2:]])
    assert stamp == chunks.stamp(box)
    array[0] = 1
    assert stamp != chunks.stamp(box)


def test_a_server_gets_several_requests_at_once_and_none_after_an_error(tmp_path, monkeypatch):
    source, target = (Location.at(f"memory://{tmp_path.name}/{name}") for name in ("from", "to"))
    for name in (names := list(map(str, range(40)))):
        source.write(name, [name.encode()])
    pair, copy, ended = threading.Barrier(2, timeout=30), MemoryFileSystem.cp_file, []

    def in_pairs(fs, path, other):
        pair.wait()
        copy(fs, path, other)

    monkeypatch.setattr(MemoryFileSystem, "cp_file", in_pairs)
    target.copy_from(source, names)
    assert [target.read(name).decode() for name in names] == names

    def refuse(fs, path, other):
        ended.append(path)
        raise PermissionError

    monkeypatch.setattr(MemoryFileSystem, "cp_file", refuse)
    with pytest.raises(StoreError, match="PermissionError"):
        target.copy_from(source, names)
    assert len(ended) <= 8
    for place in (source, target):
        place.remove()
        assert not place.exists()
