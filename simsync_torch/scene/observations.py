"""What the images and the depth say, before anything is estimated: matches between keypoints."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.geometry.deviation import by_name, shutter
from simsync_torch.geometry.graphs import component_labels
from simsync_torch.geometry.lens import Lens
from simsync_torch.geometry.lifting import Lifted, has_depth, unproject
from simsync_torch.geometry.segments import segment_size, segment_sum
from simsync_torch.geometry.two_view.pairs import LEAST_MATCHES, TOLERANCE, Pairs
from simsync_torch.linalg.small import gather, matvec

_CELLS_PER_PIXEL, _ROW = 16, 1 << 20
"""Keypoints in one cell, or in two that touch, are one. No detector tells them apart."""

_STILL = 1e-4  # of the image's diagonal


@dataclass(frozen=True)
class Observations:
    """A batch of matches between P keypoints, each with its depth."""

    pixels: Tensor  # [P, 2] free of the distortion that is known
    depth: Tensor  # [P], 0 for none
    frames: Tensor  # [P] frame n of item b is b·N + n
    ends: Tensor  # [B, E, K, 2] the two keypoints of each match; any for padding
    edges: Tensor  # [B, E, 2]
    weights: Tensor  # [B, E, K], 0 for padding. Their type is that of the results
    intrinsics: Tensor  # [B, N, 3, 3]
    image_size: Tensor  # [B, N, 2] width and height, in pixels
    num_frames: Tensor | None = None  # [B], where some items are shorter than N

    @classmethod
    def from_pairs(
        cls,
        pixels: tuple[Tensor, Tensor],
        depth: tuple[Tensor, Tensor],
        edges: Tensor,
        weights: Tensor,
        intrinsics: Tensor,
        image_size: Tensor,
        num_frames: Tensor | None = None,
    ) -> "Observations":
        """Give each end of each match a keypoint: `pixels` [B, E, K, 2] and `depth` [B, E, K]."""
        z, first = torch.stack(depth, -1), torch.arange(len(edges), device=edges.device)
        frames = (edges + intrinsics.shape[1] * first[:, None, None])[:, :, None].expand(z.shape)
        keypoints = torch.stack(pixels, -2).flatten(0, 3), z.flatten(), frames.flatten()
        ends = torch.arange(z.numel(), device=z.device).view(z.shape)
        return cls(*keypoints, ends, edges, weights, intrinsics, image_size, num_frames)

    @property
    def shape(self) -> tuple[int, int]:
        """B and N."""
        return self.intrinsics.shape[0], self.intrinsics.shape[1]

    @property
    def exact(self) -> bool:
        """Who asks for float64 gets minima to round-off, and their exact derivatives."""
        return self.weights.dtype == torch.float64

    @property
    def lengths(self) -> Tensor:
        """[B] each clip's frames, without its padding."""
        whole = self.edges.new_full(self.shape[:1], self.shape[1])
        return whole if self.num_frames is None else self.num_frames

    @property
    def items(self) -> Tensor:
        """[P] each keypoint's clip."""
        return self.frames // self.shape[1]

    @property
    def edge_frames(self) -> Tensor:
        """[B, E, 2] the ends of each edge, counted through the batch as `frames` are."""
        first = self.shape[1] * torch.arange(self.shape[0], device=self.edges.device)
        return self.edges + first[:, None, None]

    @property
    def focal_lengths(self) -> Tensor:
        """[B·N, 2] fx and fy of every frame."""
        return self.intrinsics.flatten(0, 1).diagonal(dim1=1, dim2=2)[:, :2]

    @property
    def rays(self) -> Tensor:
        """[P, 2] each keypoint as (x / z, y / z)."""
        centres = self.intrinsics.flatten(0, 1)[:, :2, 2]
        centres, focal = gather(self.frames, centres, self.focal_lengths)
        return ((self.pixels.T - centres) / focal).T

    def cells(self, side: int) -> Tensor:
        """[P] the cell of a `side` × `side` grid on the image in which each keypoint lies."""
        shares = self.pixels / self.image_size.flatten(0, 1)[self.frames]
        column, row = (shares * side).long().clamp(0, side - 1).unbind(-1)
        return row * side + column

    def repeats(self) -> Tensor:
        """[B·N] the frames of a pause but its first. A clip that is one pause has none."""
        pairs, count = self.edge_frames, self.intrinsics.shape[:2].numel()
        successive = pairs[..., 1] - pairs[..., 0] == 1
        usable, later = self.weights[successive] > 0, pairs[successive][:, 1]
        flow = self.pixels.detach()[self.ends[successive]].diff(dim=-2).norm(dim=(-1, -2))
        still = flow < _STILL * self.image_size.flatten(0, 1)[later].norm(dim=-1, keepdim=True)
        votes = segment_sum(2 * (still & usable).sum(1) - usable.sum(1), later, count)
        repeats = votes.view(self.shape) > 0
        return (repeats & (repeats.sum(1) < self.lengths - 1)[:, None]).flatten()

    def with_confidence(self, confidence: Tensor) -> "Observations":
        """Each match's weight times 1 / (1/cᵢ + 1/cⱼ), from the keypoints' [P] confidence c.

        Each clip keeps its total weight, so c has no unit, and a constant one changes nothing.
        """
        known = has_depth(confidence)
        variances = confidence.where(known, 1).reciprocal()[self.ends].sum(-1)
        given = self.weights * known[self.ends].all(-1)
        weights = given / variances.to(given)
        before, after = (each.sum((1, 2), keepdim=True) for each in (given, weights))
        return replace(self, weights=weights * (before / after.where(after > 0, 1)))

    def joined(self) -> "Observations":
        """With one keypoint for those at the same place, so that matches chain into tracks.

        The first of them stands for all, with their mean position and depth.
        """
        count = len(self.frames)
        rows = segment_size(self.ends[self.weights > 0].flatten().long(), count).nonzero()[:, 0]
        column, row = ((self.pixels[rows].detach() * _CELLS_PER_PIXEL).long() % _ROW).unbind(-1)
        keys, cell = ((self.frames[rows] * _ROW + row) * _ROW + column).unique(return_inverse=True)
        beside = keys[:, None] + keys.new_tensor([1, _ROW - 1, _ROW, _ROW + 1])
        found = torch.searchsorted(keys, beside).clamp_max(len(keys) - 1)
        one, side = (keys[found] == beside).nonzero().T
        touching = torch.stack([one, found[one, side]], dim=1).cpu().numpy()
        place = torch.from_numpy(component_labels(touching, len(keys))).to(cell)[cell]
        first = torch.full_like(keys, count).scatter_reduce_(0, place, rows, "amin")[place]
        target = torch.arange(count, device=rows.device).index_copy_(0, rows, first)

        pixels, known = self.pixels.nan_to_num(0, 0, 0), has_depth(self.depth)
        offsets = segment_sum(pixels - pixels[target], target, count)
        depth = segment_sum(self.depth.where(known, 0), target, count)
        return replace(
            self,
            pixels=pixels + offsets / segment_size(target, count).clamp_min(1)[:, None],
            depth=depth / segment_sum(known.long(), target, count).clamp_min(1),
            ends=target.to(self.ends)[self.ends],
        )

    def in_float64(self) -> "Observations":
        """On the CPU, if the device has no float64. The weights keep their type."""
        if self.pixels.device.type == "mps":
            parts = {k: v.cpu() for k, v in vars(self).items() if isinstance(v, Tensor)}
            return replace(self, **parts).in_float64()
        names = "pixels", "depth", "intrinsics", "image_size"
        return replace(self, **{name: getattr(self, name).double() for name in names})

    def through(self, lens: Tensor | None) -> "Observations":
        """The same keypoints in pinhole cameras, if the stated ones deviate by [B·N, WIDTH]."""
        if lens is None:
            return self
        exact = self.in_float64()
        own, frames = by_name(lens.to(exact.pixels.device).double()), exact.frames
        stated, focal = exact.intrinsics.flatten(0, 1), exact.focal_lengths
        logs, shift = own["focal"] + pad(own["aspect"], (1, 0)), own["centre"]
        each = logs.exp(), shift, own["shutter"], own["k1"], own["k2"], focal
        (gain, offset, turn, (k1,), (k2,), size), stated_rays = gather(frames, *each), exact.rays.T
        rolled = matvec(shutter(stated_rays), turn)
        seen = (stated_rays - rolled - offset) / gain
        rays, found = Lens([k1, k2]).undistort(seen)
        pixels = exact.pixels + (((rays - seen).where(found, 0) * gain - rolled) * size).T
        change = torch.cat([(focal * logs.expm1()).diag_embed(), (focal * shift)[..., None]], 2)
        intrinsics = (stated + pad(change, (0, 0, 0, 1))).view_as(self.intrinsics)
        return replace(
            self, pixels=pixels.to(self.pixels), intrinsics=intrinsics.to(self.intrinsics)
        )

    @torch.no_grad()
    def view_pairs(self) -> Pairs:
        """The edges that have enough matches for a relative pose, on the host."""
        exact = self.in_float64()
        valid, frames, ends = (
            part.flatten(0, 1).cpu().numpy()
            for part in (self.weights > 0, self.edge_frames, self.ends)
        )
        rows = np.flatnonzero((valid.sum(1) >= LEAST_MATCHES) & (frames[:, 0] != frames[:, 1]))
        order = rows[:, None], np.argsort(~valid[rows], axis=1, kind="stable")
        rays = pad(exact.rays.nan_to_num(0, 0, 0), (0, 1), value=1.0).cpu().numpy()
        field = exact.image_size.flatten(0, 1).norm(dim=-1) / exact.focal_lengths.mean(-1)
        tolerance = TOLERANCE * field.cpu().numpy()[frames[rows]].mean(1)
        return Pairs(rows, frames[rows], ends[order], valid[order], rays, tolerance)

    def lift(self) -> Lifted:
        """Both ends of every match in their cameras. One that lacks a depth gets weight 0."""
        known, dtype = has_depth(self.depth), self.weights.dtype
        points = unproject(
            self.pixels.where(known[:, None], 0)[:, None],
            self.depth.where(known, 1)[:, None],
            self.intrinsics.flatten(0, 1)[self.frames],
        )[:, 0].to(dtype)
        usable = (self.weights > 0) & known[self.ends].all(-1)
        ahead = torch.eye(3, dtype=dtype, device=points.device)[2]
        i, j = (points[end].where(usable[..., None], ahead) for end in self.ends.unbind(-1))
        cameras = self.intrinsics.to(dtype), self.image_size.to(dtype)
        return Lifted(i, j, self.edges, self.weights * usable, *cameras, self.num_frames)
