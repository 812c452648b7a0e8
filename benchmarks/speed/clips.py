"""A batch of short clips, from images to poses in one call. It runs on 0b0c884 too."""

import warnings
from pathlib import Path

import torch
from torch import Tensor

import simsync_torch as ss
from benchmarks.speed.harness import Measurement, clock
from simsync_torch.metrics import ate

CLIPS, FRAMES = 20, 8


def read_clips(
    recording: Path, clips: int, length: int
) -> tuple[Tensor, Tensor, Tensor, Tensor, str]:
    """Images, intrinsics, depth and poses of successive clips, and where they come from."""
    from simsync_torch.datasets.opening import open_recording
    from simsync_torch.synthetic.room import render_room

    if recording.is_dir():
        source, frames = open_recording(recording), range(clips * length)
        images = torch.stack([torch.tensor(source.image(n)).permute(2, 0, 1) for n in frames])
        depth = torch.stack([torch.as_tensor(source.depth(n)).float() for n in frames])
        poses = torch.as_tensor(source.reference_poses())[frames].float()
        camera = source.frames[0].camera
        assert camera is not None
        intrinsics, note = torch.from_numpy(camera.matrix).float(), recording.name
    else:
        room, note = render_room(clips * length, size=(360, 540)), "a rendered room"
        images, depth, poses, intrinsics = room.images, room.depth, room.poses, room.intrinsics
    images, depth, poses = (x.unflatten(0, (clips, length)) for x in (images, depth, poses))
    return images, intrinsics, depth, poses, note


def prepare(recording: Path, file: Path) -> Measurement:
    *parts, note = read_clips(recording, CLIPS, FRAMES)
    torch.save(parts, file)
    return Measurement(float("nan"), note)


@torch.no_grad()
def solve(file: Path, given: bool, adjust: bool, device: str) -> Measurement:
    """One call, after one on a single clip. The ATE is the clips' geometric mean."""
    warnings.simplefilter("ignore", ss.SimSyncWarning)
    images, intrinsics, depth, poses = torch.load(file, map_location=device)
    model = ss.SimSync(None if given else "none", adjust=adjust)
    model(images[:1], intrinsics, depth=depth[:1] if given else None)
    start = clock()
    out = model(images, intrinsics, depth=depth if given else None)
    solved, seconds = int(out.solved.sum()), clock() - start
    errors = torch.stack([ate(*clip) for clip in zip(out.poses, poses, strict=True)])
    return Measurement(seconds, f"{solved} frames, ATE {errors.log().mean().exp():.4f}")
