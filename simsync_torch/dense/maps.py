"""The two passes: match each frame against its sources, then let its neighbours confirm it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from simsync_torch.dense.confirm import TOLERANCE, consensus, look_up, render
from simsync_torch.dense.evidence import sky
from simsync_torch.dense.filters import blur, resize
from simsync_torch.dense.frames import Frames, Store, batches
from simsync_torch.dense.fuse import deviation, enlarged, fuse
from simsync_torch.dense.plan import SOURCES_DEG, WITNESSES_DEG, Layout
from simsync_torch.dense.stereo import match
from simsync_torch.dense.views import Cameras, Transfer
from simsync_torch.progress import Progress, silent

LEAST_AGREEMENT = 0.1  # It is 0.5 to 0.9 under right poses, and this under one that is 1° off.
SPECK = 0.35  # A pixel goes if no more than this share of those round it has depth.
HALF_CONFIDENCE = 0.02  # the relative standard deviation that gives a confidence of ½


@dataclass(frozen=True)
class Maps:
    """The result for B frames.

    Attributes:
        depth: [B, h, w] z, 0 where nothing is known.
        confidence: [B, h, w] 1 / (1 + (σ / 2%)²) for the relative standard deviation σ, or 0.
        confirmed: [B, h, w] other frames vouch for the depth.
        cover: [B] the share of the usable pixels to which the images alone gave depth.
        agreement: [B] the share of what the frame matched itself that its neighbours confirm.
    """

    frames: list[int]
    depth: Tensor
    confidence: Tensor
    confirmed: Tensor
    cover: Tensor
    agreement: Tensor


@dataclass(frozen=True)
class Plan:
    """For each frame that gets a map: those it is matched against, and those that check it."""

    sources: dict[int, list[int]]
    witnesses: dict[int, list[int]]
    limits: dict[int, tuple[float, float]]

    @staticmethod
    def of(layout: Layout, wanted: Sequence[int]) -> "Plan":
        posed, mapped = np.flatnonzero(layout.clips >= 0), np.array(wanted, np.int64)
        sources = {i: layout.partners(i, posed, SOURCES_DEG) for i in wanted}
        witnesses = {
            i: layout.partners(i, mapped, WITNESSES_DEG) or layout.adjacent(i, mapped)
            for i in wanted
        }
        return Plan(sources, witnesses, {i: layout.limits(i) for i in wanted if sources[i]})


def dense_maps(
    frames: Frames, plan: Plan, matched: Store, progress: Progress = silent
) -> Iterator[Maps]:
    """The maps of the plan's frames, a few at a time and in no set order."""
    work = list(batches(frames, plan.sources))
    for batch, slots in progress(work, "Matching pixels", len(work)):
        views, resolution = frames.views(batch), frames.resolution(batch[0])
        if slots:
            limits = views.grey.new_tensor([plan.limits[i] for i in batch])
            maps = match(views, [frames.views(slot) for slot in slots], limits, resolution.stride)
        else:
            maps = views.grey.new_full((len(batch), 2, *resolution.size), torch.nan)
        for i, own in zip(batch, maps, strict=True):
            matched[i] = own
    work = list(batches(frames, plan.witnesses))
    for batch, slots in progress(work, "Confirming depth", len(work)):
        yield _confirmed(frames, matched, batch, slots)


def _confirmed(frames: Frames, matched: Store, batch: list[int], slots: list[list[int]]) -> Maps:
    own, *theirs = (torch.stack([matched[i] for i in slot]) for slot in (batch, *slots))
    views, witnesses = frames.views(batch), [frames.cameras(slot) for slot in slots]
    size = own.shape[2], own.shape[3]
    rays = views.lens.rays(size)
    rendered = [render(views, rays, *each) for each in zip(witnesses, theirs, strict=True)]
    opinions = torch.stack([own, *rendered], 2)
    grey, result = resize(views.grey, size), consensus(opinions)
    usable, known = grey.isfinite(), result[:, :1] > 0
    confirmed = known & usable & ~sky(grey, known) & (blur(known.float(), 2) > SPECK)
    agrees = (own[:, :1] / result[:, :1] - 1).abs() < TOLERANCE
    agreement = _share(agrees & confirmed, own[:, :1] > 0)
    # Its neighbours' maps would be drawn into a frame even under a wrong pose.
    confirmed &= agreement.view(-1, 1, 1, 1) > LEAST_AGREEMENT
    result, cover = result.where(confirmed, torch.nan), _share(confirmed, usable)
    if (prior := frames.prior(batch)) is not None:
        scatter = deviation((opinions[:, 0] / result[:, :1]).log())
        given = [(each, frames.prior(slot)) for each, slot in zip(witnesses, slots, strict=True)]
        echoes = _echoes(views, rays, resize(prior, size, "nearest-exact"), given)
        if prior[0].numel() < size[0] * size[1]:
            prior = enlarged(prior, size)
        result, confirmed = fuse(result, scatter, prior, echoes)
    depth = (1 / result[:, 0]).nan_to_num(0, 0, 0)
    confidence = (1 / (1 + (result[:, 1] / HALF_CONFIDENCE) ** 2)).where(depth > 0, 0)
    return Maps(batch, depth, confidence, confirmed[:, 0], cover, agreement)


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return part.sum((1, 2, 3)) / whole.sum((1, 2, 3)).clamp_min(1)


def _echoes(
    views: Cameras, rays: Tensor, prior: Tensor, given: Sequence[tuple[Cameras, Tensor | None]]
) -> Tensor:
    """[B, V, h, w] how the witnesses' given maps differ from the frame's, in log."""
    seen = [
        look_up(Transfer.between(views, witness, rays), prior, theirs)
        for witness, theirs in given
        if theirs is not None
    ]
    return (prior / torch.cat(seen or [prior * torch.nan], 1)).log()
