"""WAV files, as the recorders of microphones and accelerometers write them."""

import os
import struct
import warnings
from collections.abc import Sequence

import dask.array as da
import numpy as np
import scipy.io.wavfile
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.arrays.sources import Joined, Region, Source, grown_chunks
from bspod_dask.io.assemble import Times, assemble
from bspod_dask.io.formats import Files
from bspod_dask.io.loggers.channels import sensor_numbers
from bspod_dask.io.names import listing, match_variables
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import import_extra, reading, token


class _Sound(Source):
    """The samples of a file as (time, channel), in shares of full scale. `stored` is their type in it."""

    def __init__(self, path: str) -> None:
        self.path, self.offset, self.stored = path, 0, None
        _require_whole(path)
        with reading(path), warnings.catch_warnings():
            # Recorders add chunks of notes, which SciPy warns that it skips.
            warnings.simplefilter("ignore", scipy.io.wavfile.WavFileWarning)
            try:
                self.rate, mapped = scipy.io.wavfile.read(path, mmap=True)
                self.shape, self.offset, self.stored = (
                    (len(mapped), mapped[0].size),
                    mapped.offset,
                    mapped.dtype,
                )
            except ValueError:
                # SciPy maps neither 24-bit nor compressed samples.
                about = import_extra("soundfile", path).info(path)
                self.rate, self.shape = about.samplerate, (about.frames, about.channels)
        self.dtype = np.result_type(np.float32, np.float32 if self.stored is None else self.stored)
        self.chunks = grown_chunks(self.shape, self.dtype.itemsize)

    def read(self, region: Region) -> np.ndarray:
        rows, channels = region
        with reading(self.path):
            if self.stored is None:
                read = import_extra("soundfile", self.path).read
                return read(self.path, start=rows.start, stop=rows.stop, dtype="float32", always_2d=True)[0][
                    :, channels
                ]
            block = np.array(
                np.memmap(self.path, self.stored, "r", self.offset, self.shape)[region], self.dtype
            )
        if self.stored.kind == "f":
            return block
        return block / 2.0 ** (8 * self.stored.itemsize - 1) - (self.stored.kind == "u")


def open_wav(files: Files, options: ReadOptions) -> xr.Dataset:
    """One file, several that follow one another, or one for each microphone."""
    paths = files.paths
    sounds = [_Sound(path) for path in paths]
    first = sounds[0]
    sensors = None if options.time_dim == "rows" else sensor_numbers(paths)
    for sound in sounds:
        if (
            sound.rate != first.rate
            or sound.shape[1] != first.shape[1]
            or (sensors and sound.shape != first.shape)
        ):
            raise RecordError(
                f"{sound.path} has {sound.shape[1]} x {sound.shape[0]} samples at {sound.rate} Hz, but "
                f"{first.path} has {first.shape[1]} x {first.shape[0]} at {first.rate} Hz. Open each alone."
            )
    if (
        len(sounds) > 1
        and not sensors
        and options.time_dim != "rows"
        and {own.shape for own in sounds} == {(first.shape[0], 1)}
    ):
        raise RecordError(
            f"{listing(paths, 3)} have one channel and the same length. If they are microphones, call them "
            'ch1.wav, ch2.wav and so on. If they follow one another, pass time_dim="rows" (--time-dim rows).'
        )
    match_variables(options.variables or (), ["signal"], paths[0])
    values = _lazy(sounds if sensors else [Joined(sounds)], token(paths, bool(sensors)))
    numbers = sensors if sensors and first.shape[1] == 1 else np.arange(1, values.shape[1] + 1)
    step = Times(xr.Variable((), 1 / first.rate, {"units": "s"}), "the sampling rate")
    fields = {"signal": xr.Variable(("time", "channel"), values, {"long_name": "share of full scale"})}
    return assemble(fields, {"channel": xr.Variable("channel", numbers)}, step, paths, options, "WAV")


def _lazy(sources: Sequence[Source], key: str) -> da.Array:
    """The sources side by side."""
    arrays = [
        da.from_array(
            source,
            chunks=source.chunks,
            name=f"wav-{key}-{at}",
            fancy=False,
            meta=np.empty((0, 0), source.dtype),
        )
        for at, source in enumerate(sources)
    ]
    return da.concatenate(arrays, axis=1)


def _require_whole(path: str) -> None:
    """Refuse a file that is shorter than it declares, which the libraries would read without a word."""
    with reading(path), open(path, "rb") as file:
        head = file.read(28)
        form = {b"RIFF": "<4xI", b"RIFX": ">4xI"}.get(head[:4], "<20xQ")
        (declared,) = struct.unpack_from(form, head)
    # Some programs count the eight bytes before the size too.
    if declared > os.path.getsize(path):
        raise RecordError(
            f"{path} is truncated, or its recording was not closed: it has {os.path.getsize(path)} bytes and "
            f"declares {declared + 8}. Copy it again, or mend it with: sox --ignore-length IN.wav OUT.wav"
        )
