"""Reading many files into one buffer."""

import numpy as np

from bspod_dask.storage.locations import Location


def test_files_of_any_size_are_read_whole_and_in_order(tmp_path):
    contents = {str(size): bytes(range(size)) if size % 7 != 3 else None for size in range(80)}
    for name, content in contents.items():
        if content is not None:
            (tmp_path / name).write_bytes(content)
    found = Location.at(tmp_path).read_each(list(contents), np.empty(40, np.uint8))
    assert [None if data is None else bytes(data) for data in found] == list(contents.values())
