"""SimSync: images in; poses, a certificate and gradients out. It only wires the stages."""

import numbers
import os
import warnings
from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from simsync_torch.depth.kinds import DepthKind, check_kind, to_depth
from simsync_torch.depth.load import load_depth
from simsync_torch.eager import eager
from simsync_torch.errors import SimSyncError, SimSyncWarning, check_choice, check_count
from simsync_torch.geometry.lifting import drop_cap, drop_farthest
from simsync_torch.geometry.masks import resize_masks
from simsync_torch.matching.batch_matcher import BatchMatcher
from simsync_torch.matching.checks import check_images, check_masks
from simsync_torch.matching.exact import align_matches, match_exactly
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.matches import Matches
from simsync_torch.model.arguments import (
    batch_intrinsics,
    batch_maps,
    batch_matches,
    usual_intrinsics,
)
from simsync_torch.model.estimate import Estimate, assemble, unbatch
from simsync_torch.model.network import declared_kind, predict_maps
from simsync_torch.model.sampling import sample_matches
from simsync_torch.model.warnings import warn_once
from simsync_torch.robust.filter import METHODS, Method, OutlierFilter
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.plan import Plan
from simsync_torch.stages.stage import solve
from simsync_torch.sync.layer import SyncLayer
from simsync_torch.sync.solve import check_size

Lengths = int | Sequence[int] | Tensor | None
T = TypeVar("T")
NO_DEPTH = "none"


class SimSync(nn.Module):
    """Match images, lift the matches with a depth network, reject outliers, solve, and adjust.

    Args:
        depth: a module from images [M, 3, H, W] in [0, 1] to maps [M, h, w] or [M, 1, h, w], or to
            a dict of "depth" and "confidence"; or a name for `load_depth`.
            Without one, a call brings its own depth maps. With "none" or with `adjust`, a call
            that has none gets its depth from pairs of views.
        layer: `SyncLayer()` by default.
        depth_kind: what the maps hold. By default a network's `depth_kind` attribute, else
            "relative"; and "metric" for maps that are passed to a model without a network.
        matcher: `FrameMatcher()` by default. A `BatchMatcher` stays on the images' device.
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
        if not isinstance(drop_farthest, numbers.Real) or not 0 <= drop_farthest < 1:
            raise SimSyncError(f"drop_farthest is {drop_farthest!r}. Give a share in [0, 1).")
        self.drop_farthest: float = float(drop_farthest)

        self._kind_is_given: bool = depth_kind is not None
        self.depth_kind: DepthKind = check_kind("metric" if depth_kind is None else depth_kind)
        self.network: nn.Module | None = None
        self.adjust, self._needs_depth = bool(adjust), depth != NO_DEPTH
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
        self, images: Tensor, num_frames: Lengths = None, *, masks: Tensor | None = None
    ) -> Matches:
        """Match a clip or a batch of clips once, to pass to any number of calls.

        With `adjust`, the keypoints are then aligned on the images, as `reconstruct` does.
        """
        if not isinstance(self.matcher, FrameMatcher | BatchMatcher):
            return self.matcher(images, num_frames)
        if self.adjust and self.matcher is self._default_matcher:
            return match_exactly(self.matcher, images, num_frames, masks)
        matches = self.matcher(images, num_frames, *([] if masks is None else [masks]))
        return align_matches(matches, images, num_frames, masks) if self.adjust else matches

    def forward(
        self,
        images: Tensor,
        intrinsics: Tensor | None = None,
        matches: Matches | None = None,
        depth: Tensor | None = None,
        num_frames: Lengths = None,
        *,
        masks: Tensor | None = None,
        confidence: Tensor | None = None,
    ) -> Estimate:
        """Estimate the poses of a clip, or of each clip of a batch.

        Args:
            images: [..., N, 3, H, W] RGB, uint8 or float in [0, 1].
            intrinsics: broadcasts against [..., N, 3, 3], in the images' pixels. With `adjust` it
                may be None: each clip's focal length and radial distortion are then estimated.
            matches: from `match` or from elsewhere. By default they are computed now.
            depth: [..., N, h, w] maps to use in place of the network's. They hold z, unless the
                model was given a `depth_kind`.
            num_frames: [B], for clips of unequal length that are padded at the end.
            masks: [..., N, h, w] bool or in [0, 1], 0 where nothing may be used.
            confidence: [..., N, h, w] > 0, in place of the network's. A match's weight is
                multiplied by 1 / (1/cᵢ + 1/cⱼ).
        """
        lengths = self._check(images, num_frames)
        maps, kind = None, None
        if depth is None and (self.network is not None or (self._needs_depth and not self.adjust)):
            (maps, predicted), kind = self._predict(images), self.depth_kind
            confidence = predicted if confidence is None else confidence
        elif depth is not None:
            maps = batch_maps("depth", depth, images.shape[:-3]).to(images.device)
            kind = self.depth_kind
            if kind == "inverse" and not self._kind_is_given:
                kind = "relative"  # That was said of the network, not of these maps.
        return self._estimate(images, intrinsics, matches, maps, kind, lengths, masks, confidence)

    @eager
    def _check(self, images: Tensor, num_frames: Lengths) -> list[int]:
        lengths = list(check_images(images, num_frames))
        check_size(self.layer.solver, images.shape[-4])
        return lengths

    def _predict(self, images: Tensor) -> tuple[Tensor, Tensor | None]:
        if self.network is None:
            raise SimSyncError(
                "There is no depth: this SimSync has no network, and the call has no depth maps. "
                'Build it as SimSync(depth="hf:ID" or a module), or pass depth= to the call.'
            )
        maps, confidence = predict_maps(self.network, images.flatten(0, -4), self.chunk_size)
        if confidence is not None:
            confidence = confidence.unflatten(0, images.shape[:-3])
        return maps.unflatten(0, images.shape[:-3]), confidence

    @eager
    def _estimate(
        self,
        images: Tensor,
        intrinsics: Tensor | None,
        matches: Matches | None,
        maps: Tensor | None,
        kind: DepthKind | None,
        lengths: list[int],
        masks: Tensor | None,
        confidence: Tensor | None,
    ) -> Estimate:
        if maps is None:
            exact = isinstance(matches, Matches) and matches.keypoints_i.dtype == torch.float64
            dtype = torch.float64 if exact else torch.float32
            maps = images.new_zeros(*images.shape[:-3], 1, 1, dtype=dtype)
        size, known = (images.shape[-1], images.shape[-2]), intrinsics is not None
        if self.adjust and not known:
            intrinsics = usual_intrinsics(*size)
        cameras = batch_intrinsics(
            intrinsics, images, torch.promote_types(maps.dtype, torch.float32)
        )
        if matches is None:
            matches = self.match(images, lengths if images.ndim == 5 else lengths[0], masks=masks)
        batch = batch_matches(matches, images, lengths)
        if confidence is not None:
            confidence = batch_maps("confidence", confidence, images.shape[:-3]).to(images.device)
            confidence = confidence.reshape(len(lengths), -1, *confidence.shape[-2:])

        with torch.autocast(images.device.type, enabled=False):
            maps = maps.reshape(-1, *maps.shape[-3:])
            if masks is not None:
                masks = check_masks(masks, images.shape[:-3]).to(images.device)
                maps = maps.where(
                    resize_masks(masks, maps.shape[-2:]), torch.nan if kind == "inverse" else 0
                )
            depth = self._to_depth(maps, kind)
            matched = sample_matches(batch, depth, confidence, masks, cameras, size, lengths)
            groups = None if known else batch.edges.new_zeros(cameras.shape[:2])
            stages = Plan(
                self.layer, self.robust, kind, self.refine, self.adjust, not known
            ).stages()
            scene = solve(Scene(matched, kind, groups), stages)
            estimate = assemble(scene, depth, confidence, matches)
            said = vars(self).setdefault("_warned", set())
            warn_once(said, images, None if kind is None else depth, matched, estimate)
        return estimate if images.ndim == 5 else unbatch(estimate)

    def _to_depth(self, maps: Tensor, kind: DepthKind | None) -> Tensor:
        """[..., h, w] maps as z, without the pixels that are too far to believe."""
        depth = to_depth(maps, kind or "metric")
        return drop_farthest(drop_cap(depth) if self.adjust else depth, self.drop_farthest)


def _stage(name: str, given: T | None, kind: type[T]) -> T:
    if given is None:
        return kind()
    if isinstance(given, type) or not callable(given):
        raise SimSyncError(f"{name} is {given!r}. Pass an instance, such as {kind.__name__}().")
    return given
