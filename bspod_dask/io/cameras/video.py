"""Video, through PyAV."""

import bisect
import collections
import contextlib
import threading
import uuid
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bspod_dask.errors import RecordError
from bspod_dask.io.assemble import Times
from bspod_dask.io.cameras.frames import Spliced, one_to_a_step, open_reel
from bspod_dask.io.formats import Files
from bspod_dask.io.options import ReadOptions
from bspod_dask.io.paths import import_extra, open_binary, reading, shown

if TYPE_CHECKING:
    import av

# A frame may depend on hundreds before it, so a decoder waits here for the read that follows on.
_WAITING: collections.deque[tuple[str, int, Iterator["av.VideoFrame"]]] = collections.deque(maxlen=2)
_LOCK = threading.Lock()


class _Video:
    """The frames of one file. `stamps` are their times in ticks, and `keys` those that decode alone."""

    def __init__(self, path: str) -> None:
        self.path, self.key = path, uuid.uuid4().hex
        with _opened(path) as (container, stream):
            stored = [
                (own.pts, own.is_keyframe, own.is_discard) for own in container.demux(stream) if own.size
            ]
            self.format, self.codec = container.format.name, stream.codec_context.name
            self.tick, self.rate = float(stream.time_base or 0), float(stream.guessed_rate or 0)
            self.others = [own.type for own in container.streams if own is not stream]
            declared, length = stream.frames, (container.duration or 0) / 1e6
            # AVI has no times of display, so where frames are stored out of order they can only be counted.
            is_shuffled = self.format == "avi" and stream.codec_context.has_b_frames
        packets = [(stamp, is_key) for stamp, is_key, is_cut in stored if not is_cut]
        stamps = {stamp for stamp, _ in packets if stamp is not None}
        self.is_stamped = len(stamps) == len(packets) and not is_shuffled
        self.stamps = np.array(sorted(stamps) if self.is_stamped else range(len(packets)))
        keys = [stamp or 0 for stamp, is_key in packets if is_key and self.is_stamped]
        self.keys = np.unique([0, *np.searchsorted(self.stamps, keys)])
        last = int(self.stamps[-1]) if packets else 0
        is_short = {  # these say at their start how long they are
            "avi": last + 3 < declared,
            "mov": len(stored) < declared,
            "matroska": not self.others and self.rate and last * self.tick + 3 / self.rate < length,
        }.get(self.format.partition(",")[0])
        if not packets or is_short:
            raise RecordError(
                f"{shown(path)} is truncated after {len(packets)} frames. Copy or export it again."
            )

    def __len__(self) -> int:
        return len(self.stamps)

    def frames(self, start: int, stop: int) -> Iterator[tuple[str, np.ndarray]]:
        at = int(self.keys[bisect.bisect(self.keys, start) - 1])
        with _LOCK:
            usable = [own for own in _WAITING if own[0] == self.key and at <= own[1] <= start]
            if usable:
                _WAITING.remove(nearest := max(usable, key=lambda own: own[1]))
        at, decoder = nearest[1:] if usable else (at, self._decode(at))
        for index in range(at, stop):
            frame = next(decoder)
            if index >= start:
                yield self.path, _pixels(frame)
        if stop < len(self):
            with _LOCK:
                _WAITING.append((self.key, stop, decoder))

    def times(self) -> np.ndarray:
        """The time of each frame in seconds, free of the rounding to ticks if the rate explains them."""
        elapsed = (self.stamps - self.stamps[0]) * self.tick
        even = np.arange(len(self)) / (self.rate or np.inf)
        return even if not self.is_stamped or np.abs(elapsed - even).max() < 0.99 * self.tick else elapsed

    def _decode(self, index: int) -> Iterator["av.VideoFrame"]:
        """The frames from the key frame `index` on, each checked against its stamp."""
        # Some containers seek only roughly, and overshoot. Then an earlier key frame is tried.
        number = bisect.bisect_left(self.keys, index)
        for key in dict.fromkeys((index, self.keys[max(0, number - 2)], 0)):
            with _opened(self.path) as (container, stream):
                if key:
                    container.seek(int(self.stamps[key]), stream=stream)
                for frame in container.decode(stream):
                    if self.is_stamped and frame.pts != self.stamps[index]:
                        if frame.pts is not None and frame.pts < self.stamps[index]:
                            continue
                        break
                    if frame.is_corrupt:
                        raise ValueError(f"frame {index + 1} is corrupt")
                    yield frame
                    index += 1
        raise RecordError(
            f"Frame {index + 1} of {shown(self.path)} cannot be decoded. Copy or export it again."
        )


def open_video(files: Files, options: ReadOptions) -> xr.Dataset:
    """The record in a video, or in several that follow each other."""
    paths = one_to_a_step(files, options)
    videos = [_Video(path) for path in paths]
    first, times = videos[0], None
    if all(len(video) > 1 and video.times()[-1] > 0 for video in videos):
        parts = [video.times() for video in videos]
        starts = np.cumsum([0, *(own[-1] + np.median(np.diff(own)) for own in parts)])
        values = np.concatenate([start + own for start, own in zip(starts, parts, strict=False)])
        times = Times(xr.Variable("time", values, {"units": "s"}), "the video's frame rate")
        if options.dt is None and first.format != "cine":  # a Phantom camera notes the rate that it took
            warnings.warn(
                f"{shown(paths[0])} plays at {(len(values) - 1) / values[-1]:.6g} frames a second, which is "
                "taken as the sampling rate. High-speed cameras save slow motion: "
                "give their rate with fs= (--fs).",
                stacklevel=4,
            )
    left_out = {f"the {kind} stream": "only the first video stream is read" for kind in first.others}
    return open_reel(Spliced(videos), paths, f"video ({first.codec})", times, options, left_out=left_out)


@contextlib.contextmanager
def _opened(path: str) -> Iterator[tuple["av.container.InputContainer", "av.VideoStream"]]:
    library = import_extra("av", path)
    with (
        reading(path),
        open_binary(path) as file,
        library.open(file, "r", metadata_errors="ignore") as container,
    ):
        if not container.streams.video:
            raise RecordError(f"{shown(path)} has no video. Convert its sound with: ffmpeg -i IN OUT.wav")
        stream = container.streams.video[0]
        stream.codec_context.thread_count = 1  # Dask has the cores
        yield container, stream


def _pixels(frame: "av.VideoFrame") -> np.ndarray:
    """The frame as (row, column, sample). Grey keeps its counts; deep colour is scaled to 16 bits."""
    name, bits = frame.format.name, frame.format.components[0].bits
    if name.startswith("gray") and bits <= 16:
        wanted = name.removesuffix("be").removesuffix("le") + "le" * (bits > 8)
    else:
        wanted = "rgb48le" if bits > 8 else "rgb24"
    return np.atleast_3d(frame.to_ndarray(format=wanted))
