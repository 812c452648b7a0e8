"""A training step without its network. It uses only names that every release has."""

import warnings
from pathlib import Path
from typing import Literal

import torch
from torch.nn.functional import interpolate

import simsync_torch as ss
from benchmarks.speed.clips import read_clips
from benchmarks.speed.counting import count
from benchmarks.speed.harness import Measurement, median_seconds

CLIPS, FRAMES = 4, 6


def prepare(recording: Path, file: Path, sift: bool = False) -> Measurement:
    """Save matched clips, with depth that is bent by up to 10% as a network's is."""
    images, intrinsics, depth, poses, note = read_clips(recording, CLIPS, FRAMES)
    bend = 0.9 + 0.2 * torch.rand(CLIPS, FRAMES, 3, 4, generator=torch.Generator().manual_seed(0))
    depth = depth * interpolate(bend, depth.shape[-2:], mode="bicubic")
    matches = ss.SimSync(matcher=ss.matching.FrameMatcher() if sift else None).match(images)
    torch.save([images, intrinsics, depth, poses, *vars(matches).values()], file)
    return Measurement(float("nan"), note)


def step(file: Path, kind: Literal["relative", "inverse"], device: str) -> Measurement:
    """From maps of this kind through the pose loss and back, with default settings."""
    warnings.simplefilter("ignore", ss.SimSyncWarning)
    images, intrinsics, maps, poses, *parts = torch.load(file, map_location=device)
    if kind == "inverse":
        maps = torch.where(maps > 0, 1 / maps - 0.1, torch.nan)
    model, matches = ss.SimSync(depth_kind=kind), ss.Matches(*parts)
    losses: list[torch.Tensor] = []

    def work() -> None:
        out = model(images, intrinsics, matches, maps.clone().requires_grad_())
        losses[:] = [ss.losses.pose_loss(out, poses)]
        losses[0].backward()

    seconds = median_seconds(work, device)
    return Measurement(seconds, f"{count(work)}; loss {losses[0].item():.3f}")


def from_images(file: Path, matcher: str, device: str) -> Measurement:
    """Matching and solving, with the maps given. The waits are counted for one clip and for all."""
    warnings.simplefilter("ignore", ss.SimSyncWarning)
    images, intrinsics, maps, poses, *_ = torch.load(file, map_location=device)
    options = {"max_gap": FRAMES} if matcher == "BatchMatcher" else {}  # all pairs, for both
    model = ss.SimSync(depth_kind="relative", matcher=getattr(ss.matching, matcher)(**options))
    results: list[ss.Estimate] = []

    def work(clips: int = CLIPS) -> None:
        results[:] = [model(images[:clips], intrinsics, depth=maps[:clips])]

    seconds, one = median_seconds(work, device), count(lambda: work(1)).waits
    waits = f"{one} waits for 1 clip, {count(work).waits} for {CLIPS}"
    return Measurement(seconds, f"{waits}; loss {ss.losses.pose_loss(results[0], poses):.3f}")
