"""A rendered room on disk, laid out as `simsync run` reads it."""

from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import Image

from simsync_torch.synthetic.room import RoomWalk


def write_room(
    folder: str | Path,
    num_frames: int = 8,
    *,
    depth: bool = True,
    suffix: str = ".png",
    **options: Any,
) -> RoomWalk:
    """Write images/, depth/ (16-bit millimetres), K.txt and poses.txt (a 4x4 matrix a line).

    Frames are named 000000, 000001, ... and `options` are those of `render_room`.

    Returns:
        The RoomWalk: `.poses`, `.intrinsics`, and `walk[i]` for a frame's image and depth.
    """
    folder = Path(folder)
    walk = RoomWalk(num_frames, **options)
    (folder / "images").mkdir(parents=True, exist_ok=True)
    if depth:
        (folder / "depth").mkdir(exist_ok=True)
    for index in range(num_frames):
        image, metres = walk[index]
        picture = Image.fromarray(image.permute(1, 2, 0).numpy())
        picture.save(folder / "images" / f"{index:06d}{suffix}", compress_level=1, quality=95)
        if depth:
            millimetres = Image.fromarray((1000 * metres).round().numpy().astype(np.uint16))
            millimetres.save(folder / "depth" / f"{index:06d}.png", compress_level=1)
    np.savetxt(folder / "K.txt", walk.intrinsics.numpy())
    np.savetxt(folder / "poses.txt", walk.poses.flatten(1).numpy())
    return walk


def write_room_video(path: str | Path, num_frames: int = 8, **options: Any) -> RoomWalk:
    """Write a walk as a video of five frames a second. `options` are those of `render_room`."""
    walk = RoomWalk(num_frames, **options)
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", rate=5, options={"qmin": "1", "qmax": "2"})
        stream.height, stream.width = walk[0][1].shape
        for index in range(num_frames):
            image = walk[index][0].permute(1, 2, 0).numpy()
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="rgb24")))
        container.mux(stream.encode())
    return walk
