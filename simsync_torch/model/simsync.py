"""SimSync: images in; poses, a certificate and gradients out. It only wires the stages."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from simsync_torch.annotations import check_argument
from simsync_torch.depth.kinds import DepthKind, check_kind, to_depth
from simsync_torch.depth.load import load_depth
from simsync_torch.eager import eager
from simsync_torch.errors import SimSyncError, SimSyncWarning, check_choice, check_count
from simsync_torch.geometry.lifting import drop_cap, drop_farthest
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.batch_matcher import BatchMatcher
from simsync_torch.matching.checks import check_masks
from simsync_torch.matching.exact import align_matches, match_exactly, match_quickly
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.matches import Matches
from simsync_torch.model.arguments import (
    batch_intrinsics,
    batch_maps,
    batch_matches,
    usual_intrinsics,
)
from simsync_torch.model.clips import Clips, Lengths, PerClip, read_clips
from simsync_torch.model.estimate import Estimate, assemble, unbatch
from simsync_torch.model.network import (
    Outputs,
    declared_kind,
    is_absurd,
    network_faults,
    predict_clips,
    shield_weights,
)
from simsync_torch.model.sampling import sample_matches
from simsync_torch.model.warnings import warn_once
from simsync_torch.robust.filter import METHODS, Method, OutlierFilter
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.plan import Plan
from simsync_torch.stages.stage import solve
from simsync_torch.sync.layer import SyncLayer
from simsync_torch.sync.solve import check_size

T = TypeVar("T")
NO_DEPTH = "none"


class SimSync(nn.Module):
    """Match images, lift the matches with a depth network, reject outliers, solve, and adjust.

    Args:
        depth: a module from images [M, 3, H, W] in [0, 1] to maps [M, h, w] or [M, 1, h, w], or to
            a dict of "depth", "confidence" and anything else; or a name for `load_depth`.
            Without one, a call brings its own depth maps. With "none" or with `adjust`, a call
            that has none gets its depth from pairs of views.
        layer: `SyncLayer()` by default.
        depth_kind: what the maps hold. By default a network's `depth_kind` attribute, else
            "relative"; and "metric" for maps that are passed to a model without a network.
        matcher: by default short clips are tracked, and all else goes to `FrameMatcher()`. One that
            is given matches every clip. A `BatchMatcher` stays on the images' device.
        robust: an `OutlierFilter`, or the name of its method.
        refine: steps of refinement of each frame's depth. By default only inverse depth is refined.
        drop_farthest: the share of each map's farthest pixels to ignore. The paper drops 0.1.
        chunk_size: the most images that the network sees at once.
        adjust: correct the depth by bundle adjustment from the layer's poses, and solve again.
    """

    adjust: bool = False
    _needs_depth: bool = True
    _default_matcher: FrameMatcher | None = None

    def __init__(
        self,
        depth: nn.Module | str | os.PathLike[str] | None = None,
        layer: SyncLayer | None = None,
        *,
        depth_kind: DepthKind | None = None,
        matcher: FrameMatcher | BatchMatcher | None = None,
        robust: OutlierFilter | Method | None = None,
        refine: int | None = None,
        drop_farthest: float = 0.0,
        chunk_size: int = 32,
        adjust: bool = False,
    ) -> None:
        super().__init__()
        self.layer = _stage("layer", layer, SyncLayer)
        self.matcher = _stage("matcher", matcher, FrameMatcher)
        if matcher is None:
            self._default_matcher = self.matcher = FrameMatcher()
        if isinstance(robust, str):
            check_choice("robust", robust, METHODS)
            robust = OutlierFilter(robust)
        self.robust = _stage("robust", robust, OutlierFilter)
        self.refine = None if refine is None else check_count("refine", refine, 0)
        self.chunk_size = check_count("chunk_size", chunk_size, 1)
        check_argument("adjust", adjust, bool)
        check_argument("drop_farthest", drop_farthest, float)
        if not 0 <= drop_farthest < 1:
            raise SimSyncError(f"drop_farthest is {drop_farthest!r}. Give a share in [0, 1).")
        self.drop_farthest: float = float(drop_farthest)

        self._kind_is_given: bool = depth_kind is not None
        self.depth_kind: DepthKind = check_kind("metric" if depth_kind is None else depth_kind)
        self.network: nn.Module | None = None
        self.adjust, self._needs_depth = (
            bool(adjust),
            not isinstance(depth, str) or depth != NO_DEPTH,
        )
        if depth is not None and self._needs_depth:
            self._set_network(depth)

    def _set_network(self, depth: nn.Module | str | os.PathLike[str]) -> None:
        self.network = depth if isinstance(depth, nn.Module) else load_depth(depth)
        if not self._kind_is_given:
            self.depth_kind = check_kind(declared_kind(self.network) or "relative")
        declared = declared_kind(self.network) or self.depth_kind
        if (declared == "inverse") != (self.depth_kind == "inverse"):
            message = (
                f"The depth kind is set to {self.depth_kind}, but the network says that it gives "
                f"{declared} depth, so near and far will be swapped. Leave the kind out."
            )
            warnings.warn(message, SimSyncWarning, stacklevel=3)

    @eager
    def match(
        self, images: PerClip, num_frames: Lengths = None, *, masks: PerClip | None = None
    ) -> Matches:
        """Match a clip or a batch of clips once, to pass to any number of calls.

        With `adjust`, the keypoints are then aligned on the images, as `reconstruct` does.
        """
        check_argument("images", images, PerClip)
        return self._match(read_clips(images, num_frames, masks=masks))

    def _match(self, clips: Clips) -> Matches:
        images, masks = clips.images, clips.masks
        num_frames = clips.lengths if images.ndim == 5 else clips.lengths[0]
        if not isinstance(self.matcher, FrameMatcher | BatchMatcher):
            return self.matcher(images, num_frames)
        if self.matcher is self._default_matcher:
            if self.adjust:
                return match_exactly(images, num_frames, masks)
            return match_quickly(self.matcher, images, num_frames, masks)
        matches = self.matcher(images, num_frames, *([] if masks is None else [masks]))
        return align_matches(matches, images, num_frames, masks) if self.adjust else matches

    def forward(
        self,
        images: PerClip | None = None,
        intrinsics: PerClip | None = None,
        matches: Matches | Sequence[Matches] | None = None,
        depth: PerClip | None = None,
        num_frames: Lengths = None,
        *,
        masks: PerClip | None = None,
        confidence: PerClip | None = None,
        image_size: tuple[int, int] | None = None,
    ) -> Estimate:
        """Estimate the poses of a clip, or of each clip of a batch.

        A batch may also be a list with an entry for each clip, of any lengths.

        Args:
            images: [..., N, 3, H, W] RGB, uint8 or float in [0, 1]. With `matches` and `depth`
                they may be None.
            intrinsics: broadcasts against [..., N, 3, 3], in the images' pixels. With `adjust` it
                may be None: each clip's focal length and radial distortion are then estimated.
            matches: from `match` or from elsewhere. By default they are computed now.
            depth: [..., N, h, w] maps to use in place of the network's. They hold z, unless the
                model was given a `depth_kind`.
            num_frames: [B], for clips of unequal length that are padded at the end.
            masks: [..., N, h, w] bool or in [0, 1], 0 where nothing may be used.
            confidence: [..., N, h, w] > 0, in place of the network's. A match's weight is
                multiplied by 1 / (1/cᵢ + 1/cⱼ).
            image_size: without images, their height and width, unless the maps have that size.
        """
        maps = {"depth": depth, "masks": masks, "confidence": confidence}
        clips = self._read(
            images, num_frames, image_size, intrinsics=intrinsics, matches=matches, **maps
        )
        if depth is not None or (self.network is None and (self.adjust or not self._needs_depth)):
            return self._estimate(clips, None)
        if self.network is None:
            raise SimSyncError(
                "There is no depth: this SimSync has no network, and the call has no depth maps. "
                'Build it as SimSync(depth="hf:ID" or a module), or pass depth= to the call.'
            )
        outputs = predict_clips(self.network, clips.images, clips.lengths, self.chunk_size)
        return self._estimate(clips, outputs)

    @eager
    def _read(self, *arguments: Any, **keywords: Any) -> Clips:
        clips = read_clips(*arguments, **keywords)
        check_size(self.layer.solver, clips.images.shape[-4])
        return clips

    @eager
    def _estimate(self, clips: Clips, outputs: Outputs | None) -> Estimate:
        """Solve on what the network returned, or else on what the call brought."""
        images, lengths, extras = clips.images, clips.lengths, dict(outputs or {})
        given, predicted = extras.pop("depth", clips.depth), extras.pop("confidence", None)
        confidence = predicted if clips.confidence is None else clips.confidence
        kind = None if given is None else self.depth_kind
        if kind == "inverse" and outputs is None and not self._kind_is_given:
            kind = "relative"  # That was said of the network, not of these maps.
        maps = _no_depth(clips) if given is None else _batched("depth", given, images)
        confidence = None if confidence is None else _batched("confidence", confidence, images)
        size, known = (images.shape[-1], images.shape[-2]), clips.intrinsics is not None
        intrinsics = usual_intrinsics(*size) if self.adjust and not known else clips.intrinsics
        dtype = torch.promote_types(maps.dtype, torch.float32)
        cameras = batch_intrinsics(intrinsics, images, dtype, lengths)
        matches = self._match(clips) if clips.matches is None else clips.matches
        batch = batch_matches(matches, images, lengths)

        with torch.autocast(images.device.type, enabled=False):
            faults = {} if outputs is None else network_faults(maps, confidence, kind)
            if (masks := clips.masks) is not None:
                masks = check_masks(masks, images.shape[:-3]).to(images.device)
                hole = torch.nan if kind == "inverse" else 0
                maps = maps.where(resize_masks(masks, maps.shape[-2:]), hole)
            depth = self._to_depth(maps, kind)
            matched = sample_matches(batch, depth, confidence, masks, cameras, size, lengths)
            groups = None if known else batch.edges.new_zeros(cameras.shape[:2])
            plan = Plan(self.layer, self.robust, kind, self.refine, self.adjust, not known)
            scene = solve(Scene(matched, kind, groups), plan.stages())
            estimate = assemble(scene, depth, confidence, matches)
            said = vars(self).setdefault("_warned", set())
            found = warn_once(said, images, depth if kind else None, matched, estimate, faults)
        if self.network is not None and found & faults.keys():
            shield_weights(self.network, given)
        return replace(estimate if images.ndim == 5 else unbatch(estimate), extras=extras)

    def _to_depth(self, maps: Tensor, kind: DepthKind | None) -> Tensor:
        """[..., h, w] maps as z, without the pixels that are too far to believe."""
        depth = to_depth(maps, kind or "metric")
        depth = depth.masked_fill(is_absurd(depth), 0)
        return drop_farthest(drop_cap(depth) if self.adjust else depth, self.drop_farthest)


def _batched(name: str, maps: Tensor, images: Tensor) -> Tensor:
    """[B, N, h, w] on the device of the images [..., N, 3, H, W]."""
    maps = batch_maps(name, maps, images.shape[:-3]).to(images.device)
    return maps if images.ndim == 5 else maps[None]


def _no_depth(clips: Clips) -> Tensor:
    """[B, N, 1, 1] holes, in float64 if the matches ask for it."""
    exact = getattr(getattr(clips.matches, "keypoints_i", None), "dtype", None) == torch.float64
    shape = len(clips.lengths), clips.images.shape[-4], 1, 1
    return clips.images.new_zeros(shape, dtype=torch.float64 if exact else torch.float32)


def _stage(name: str, given: T | None, kind: type[T]) -> T:
    if given is None:
        return kind()
    if isinstance(given, type) or not callable(given):
        raise SimSyncError(f"{name} is {given!r}. Pass an instance, such as {kind.__name__}().")
    return given
