"""Video files, through PyAV: their own timestamps, their rotation, and frames on demand."""

import os
import threading
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition
from numpy.typing import NDArray

from simsync_torch.errors import SimSyncError
from simsync_torch.io import hdr, limits
from simsync_torch.io.orientation import Header, Size
from simsync_torch.io.video_frames import convert, header_of
from simsync_torch.scene.recording import Frame, FrameError

# Plain containers only: FFmpeg would also follow a playlist to other files and addresses.
_OPTIONS = {"format_whitelist": "mov,matroska,avi,mpegts", "protocol_whitelist": "file"}
_READ_AHEAD = 16  # Frames kept for threads that ask slightly out of order.
# Decoders that came through a fork. Freeing one would wait for threads that did not come with it.
_INHERITED: list[object] = []


@dataclass(frozen=True)
class Video:
    """The index of a video, made without decoding more than its first frame.

    Attributes:
        ticks, key_ticks: when each frame and each key frame is shown, ascending.
        seconds_per_tick: the stream's time base.
        missing: how many more frames the container announces than it holds.
        coded_size: the size of a decoded frame, whose pixels need not be square.
        curve: the name of its HDR curve, if it has one.
        hidden: how many frames before the first are stored but not shown.
    """

    path: Path
    header: Header
    ticks: list[int]
    key_ticks: list[int]
    seconds_per_tick: float
    missing: int
    coded_size: Size
    curve: str | None = None
    hidden: int = 0

    def notices(self) -> list[str]:
        """What is missing, and what is done to the frames."""
        notices = []
        if self.missing:
            notices.append(f"{self.path} is truncated: {self.missing} frames are missing.")
        if self.coded_size != self.header.stored_size:
            sizes = [f"{w}x{h}" for w, h in (self.coded_size, self.header.stored_size)]
            notices.append(f"The video's pixels are not square: {' is shown as '.join(sizes)}.")
        if self.curve:
            notices.append(f"The video is HDR ({self.curve}), and is tone-mapped.")
        return notices

    def frames(self) -> list[Frame]:
        """Every frame, with the time at which it is shown."""
        return [
            Frame(f"frame_{index:06d}", tick * self.seconds_per_tick, index=index)
            for index, tick in enumerate(self.ticks)
        ]


def index_video(path: Path) -> Video:
    """Read the times of all frames from the container."""
    try:
        with _open(path) as container:
            if (stream := _track(container)) is None:
                raise SimSyncError(f"{path} has no video track. Check that this is the right file.")
            limits.check_pixels(path, stream.width, stream.height)
            first, ticks, key_ticks, packets = None, set(), [], 0
            discarded = []
            for packet in container.demux(stream):
                if first is None:
                    first = next(_decode([packet]), None)
                packets += packet.size > 0
                if packets > limits.MAX_VIDEO_FRAMES:
                    raise SimSyncError(
                        f"{path} has more than {limits.MAX_VIDEO_FRAMES:,} frames, which is the "
                        "limit. Cut it into parts."
                    )
                if packet.pts is not None and packet.size:
                    if packet.is_keyframe:
                        key_ticks.append(packet.pts)
                    if not packet.is_discard:  # A trimmed video keeps frames that are not shown.
                        ticks.add(packet.pts)
                    else:
                        discarded.append(packet.pts)
            if first is None or not ticks or stream.time_base is None:
                raise SimSyncError(f"{path} has no frames that can be decoded. Export it as MP4.")
            if container.format.name == "avi" and _is_reordered(stream):
                raise SimSyncError(
                    f"{path} is an AVI file with reordered frames, whose times AVI does not keep. "
                    "Convert it to MP4."
                )
            convert(path, first, (16, 16), "rgb24")  # Refuse its colours before any work.
            return Video(
                path,
                header_of(path, stream, first),
                sorted(ticks),
                sorted(key_ticks),
                float(stream.time_base),
                missing=max(0, stream.frames - packets),
                coded_size=(first.width, first.height),
                curve=hdr.CURVES.get(first.color_trc),
                hidden=int(np.less(discarded, min(ticks)).sum()),
            )
    except (av.FFmpegError, OSError) as error:
        raise SimSyncError(
            f"{path} is not a video that can be read ({error.strerror}): it may be truncated. "
            "Give an MP4 or MOV file, a folder of images, a TUM sequence or a BAL file."
        ) from error


class VideoReader:
    """Decodes the wanted frames: onward where they are asked for in order, else by seeking."""

    _position: int | None  # The tick of the frame decoded last; None before a seek.

    def __init__(self, video: Video, wanted: Iterable[int]) -> None:
        self.video = video
        self.wanted = frozenset(video.ticks[index] for index in wanted)
        self._reset()

    def __call__(self, frame: Frame) -> NDArray[np.uint8]:
        """The upright RGB image [H, W, 3]."""
        return self.video.header.orientation.turn_array(self.pixels(frame, "rgb24"))

    def pixels(self, frame: Frame, format: str, shrink: int = 1) -> NDArray[Any]:
        """A frame with square pixels but not yet upright, in one of FFmpeg's pixel formats."""
        if self._process != os.getpid():  # A forked worker must not share the file's position.
            _INHERITED.append(dict(self.__dict__))
            self._reset()
        with self._lock:
            try:
                decoded = self._find(self.video.ticks[frame.index])
            except (av.FFmpegError, OSError):
                decoded, self._position = None, None
        width, height = self.video.header.stored_size
        if (
            decoded is None
            or decoded.is_corrupt
            or (decoded.width, decoded.height) != self.video.coded_size
        ):
            raise FrameError(
                f"{self.video.path}: the frame at {frame.timestamp:.3f} s is corrupt or has "
                "another size than the first. Export the video again."
            )
        return convert(self.video.path, decoded, (width // shrink, height // shrink), format)

    def __getstate__(self) -> dict[str, Any]:
        return {"video": self.video, "wanted": self.wanted}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._reset()

    def _reset(self) -> None:
        self._process = os.getpid()
        self._lock = threading.Lock()
        self._container: InputContainer | None = None
        self._decoded: Iterator[av.VideoFrame] = iter(())
        self._position = None
        self._sought = False
        self._passed: dict[int, av.VideoFrame] = {}

    def _find(self, tick: int) -> av.VideoFrame | None:
        if tick in self._passed:
            return self._passed.pop(tick)
        keys = self.video.key_ticks
        key = bisect_right(keys, tick) - 1
        # Seek to go back, or to skip more than one whole group of pictures.
        if (
            self._position is None
            or self._position >= tick
            or key > bisect_right(keys, self._position)
        ):
            self._seek(key)
        frame = self._advance(tick)
        if frame is None and key > 0 and self._sought:
            self._seek(key - 2)  # Some containers seek by decoding time, and so land too late.
            frame = self._advance(tick)
        return frame

    def _seek(self, key: int) -> None:
        if self._container is None or key <= 0:
            if self._container is not None:
                self._container.close()
            self._container = _open(self.video.path)
            for track in self._container.streams.video:
                if track.codec_context is not None:
                    track.thread_type = "AUTO"
        stream = _track(self._container)
        assert stream is not None
        if key > 0:
            self._container.seek(self.video.key_ticks[key], stream=stream)
        self._decoded = _decode(self._container.demux(stream))
        self._sought = True

    def _advance(self, tick: int) -> av.VideoFrame | None:
        for frame in self._decoded:
            if frame.pts is None:
                continue
            self._position = frame.pts
            if frame.pts == tick:
                self._sought = False
                return frame
            if frame.pts in self.wanted:
                self._passed[frame.pts] = frame
                if len(self._passed) > _READ_AHEAD:
                    del self._passed[next(iter(self._passed))]
            if frame.pts > tick:
                return None
        self._position = None
        return None


def _open(path: Path) -> InputContainer:
    return av.open(str(path.absolute()), container_options=_OPTIONS, metadata_errors="replace")


def _track(container: InputContainer) -> av.VideoStream | None:
    """The largest video track: phones add small ones for depth, and editors for cover art."""
    tracks = [
        s
        for s in container.streams.video
        if s.codec_context is not None and not s.disposition & Disposition.attached_pic
    ]
    return max(tracks, key=lambda track: track.width * track.height, default=None)


def _is_reordered(stream: av.VideoStream) -> bool:
    return stream.codec_context.name in ("h264", "hevc") and stream.codec_context.has_b_frames


def _decode(packets: Iterable[Any]) -> Iterator[av.VideoFrame]:
    for packet in packets:
        try:
            yield from packet.decode()
        except av.InvalidDataError:  # The frame is reported when it is asked for.
            continue
