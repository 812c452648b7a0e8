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
from simsync_torch.geometry.lifting import Correspondences, drop_farthest, sample_depth
from simsync_torch.matching.checks import check_images
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.matches import Matches
from simsync_torch.model.arguments import batch_intrinsics, batch_maps, batch_matches
from simsync_torch.model.chain import Chain
from simsync_torch.model.estimate import Estimate, assemble, unbatch
from simsync_torch.robust.filter import METHODS, Method, OutlierFilter
from simsync_torch.sync.layer import SyncLayer
from simsync_torch.sync.solve import check_size

Lengths = int | Sequence[int] | Tensor | None
T = TypeVar("T")


class SimSync(nn.Module):
    """Match images, lift the matches with a depth network, reject outliers, and solve.

    Args:
        depth: a module from images [M, 3, H, W] in [0, 1] to maps [M, h, w] or [M, 1, h, w], or a
            name for `load_depth`. Without one, every call must bring its own depth maps.
        layer: `SyncLayer()` by default.
        depth_kind: what the maps hold. By default a network's `depth_kind` attribute, else
            "relative"; and "metric" for maps that are passed to a model without a network.
        matcher: `FrameMatcher()` by default.
        robust: an `OutlierFilter`, or the name of its method.
        refine: steps of refinement of each frame's depth. By default only inverse depth is refined.
        drop_farthest: the share of each map's farthest pixels to ignore. The paper drops 0.1.
        chunk_size: the most images that the network sees at once.
    """

    def __init__(
        self,
        depth: nn.Module | str | os.PathLike[str] | None = None,
        layer: SyncLayer | None = None,
        *,
        depth_kind: DepthKind | None = None,
        matcher: FrameMatcher | None = None,
        robust: OutlierFilter | Method | None = None,
        refine: int | None = None,
        drop_farthest: float = 0.0,
        chunk_size: int = 32,
    ) -> None:
        super().__init__()
        self.layer = _stage("layer", layer, SyncLayer)
        self.matcher = _stage("matcher", matcher, FrameMatcher)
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
        if depth is not None:
            self._set_network(depth)

    def _set_network(self, depth: nn.Module | str | os.PathLike[str]) -> None:
        self.network = depth if isinstance(depth, nn.Module) else load_depth(depth)
        if not self._kind_is_given:
            self.depth_kind = check_kind(getattr(self.network, "depth_kind", "relative"))
        declared = getattr(self.network, "depth_kind", self.depth_kind)
        if (declared == "inverse") != (self.depth_kind == "inverse"):
            message = (
                f"The depth kind is set to {self.depth_kind}, but the network says that it gives "
                f"{declared} depth, so near and far will be swapped. Leave the kind out."
            )
            warnings.warn(message, SimSyncWarning, stacklevel=3)

    @eager
    def match(self, images: Tensor, num_frames: Lengths = None) -> Matches:
        """Match a clip or a batch of clips once, to pass to any number of calls."""
        return self.matcher(images, num_frames)

    def forward(
        self,
        images: Tensor,
        intrinsics: Tensor,
        matches: Matches | None = None,
        depth: Tensor | None = None,
        num_frames: Lengths = None,
    ) -> Estimate:
        """Estimate the poses of a clip, or of each clip of a batch.

        Args:
            images: [..., N, 3, H, W] RGB, uint8 or float in [0, 1].
            intrinsics: broadcasts against [..., N, 3, 3], in the images' pixels.
            matches: from `match` or from elsewhere. By default they are computed now.
            depth: [..., N, h, w] maps to use in place of the network's. They hold z, unless the
                model was given a `depth_kind`.
            num_frames: [B], for clips of unequal length that are padded at the end.
        """
        lengths = self._check(images, num_frames)
        if depth is None:
            maps, kind = self._predict(images), self.depth_kind
        else:
            maps = batch_maps("depth", depth, images.shape[:-3]).to(images.device)
            kind = self.depth_kind
            if kind == "inverse" and not self._kind_is_given:
                kind = "relative"  # That was said of the network, not of these maps.
        return self._estimate(images, intrinsics, matches, maps, kind, lengths)

    @eager
    def _check(self, images: Tensor, num_frames: Lengths) -> list[int]:
        lengths = list(check_images(images, num_frames))
        check_size(self.layer.solver, images.shape[-4])
        return lengths

    def _predict(self, images: Tensor) -> Tensor:
        if self.network is None:
            raise SimSyncError(
                "There is no depth: this SimSync has no network, and the call has no depth maps. "
                'Build it as SimSync(depth="hf:ID" or a module), or pass depth= to the call.'
            )
        maps = predict_maps(self.network, images.flatten(0, -4), self.chunk_size)
        return maps.unflatten(0, images.shape[:-3])

    @eager
    def _estimate(
        self,
        images: Tensor,
        intrinsics: Tensor,
        matches: Matches | None,
        maps: Tensor,
        kind: DepthKind,
        lengths: list[int],
    ) -> Estimate:
        frames, _, height, width = images.shape[-4:]
        dtype = torch.promote_types(maps.dtype, torch.float32)
        cameras = batch_intrinsics(intrinsics, images, dtype)
        if matches is None:
            matches = self.match(images, lengths if images.ndim == 5 else lengths[0])
        batch = batch_matches(matches, images, lengths)
        edges, pixels = batch.edges, (batch.keypoints_i.to(dtype), batch.keypoints_j.to(dtype))
        counts = edges.new_tensor(lengths)

        with torch.autocast(images.device.type, enabled=False):
            depth = to_depth(maps.reshape(-1, *maps.shape[-3:]), kind)
            depth = drop_farthest(depth, self.drop_farthest)
            size = width, height
            z_i, z_j = (sample_depth(depth, edges[..., end], pixels[end], size) for end in (0, 1))
            sizes = cameras.new_tensor(size).expand(len(lengths), frames, 2)
            matched = Correspondences.from_pairs(
                pixels, (z_i, z_j), edges, batch.weights.to(dtype), cameras, sizes, counts
            )
            outcome = Chain(self.layer, self.robust, kind, self.refine)(matched)
            estimate = assemble(outcome, depth, matches)
        return estimate if images.ndim == 5 else unbatch(estimate)


def predict_maps(network: nn.Module, images: Tensor, chunk_size: int) -> Tensor:
    """A network's [M, h, w] maps of [M, 3, H, W] images, a chunk at a time."""
    weights = next((p for p in network.parameters() if p.is_floating_point()), None)
    if weights is not None and weights.device != images.device:
        raise SimSyncError(
            f"images is on {images.device} and the depth network on {weights.device}. "
            "Move them to one device with .to()."
        )
    maps = []
    for chunk in images.split(chunk_size):
        chunk = chunk if chunk.is_floating_point() else chunk / 255
        output = network(chunk if weights is None else chunk.to(weights.dtype))
        maps.append(batch_maps("The depth network's output", output, (len(chunk),)))
    return torch.cat(maps)


def _stage(name: str, given: T | None, kind: type[T]) -> T:
    if given is None:
        return kind()
    if isinstance(given, type) or not callable(given):
        raise SimSyncError(f"{name} is {given!r}. Pass an instance, such as {kind.__name__}().")
    return given
