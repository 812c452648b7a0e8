"""Two parts of transformers' ZoeDepth, made independent of the batch.

It chooses the indoor or the outdoor head by a vote of all frames, so that a frame's depth depends
on its company. That, and a split by the batch's size, also keep it from being exported.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate
from transformers.models.zoedepth import modeling_zoedepth


def free_the_batch(model: Any) -> None:
    """Change how a ZoeDepth computes, and none of its weights."""
    if model.neck.reassemble_stage and model.config.readout_type == "project":
        model.neck.reassemble_stage.__class__ = LevelwiseReassembly
    if len(model.config.bin_configurations) > 1:
        model.metric_head.__class__ = FramewiseHeads


class LevelwiseReassembly(modeling_zoedepth.ZoeDepthReassembleStage):
    """Turns each level's tokens, with its class token, into a feature map."""

    def forward(self, levels: list[Tensor], rows: int, columns: int) -> list[Tensor]:
        maps = []
        for tokens, project, resize in zip(levels, self.readout_projects, self.layers, strict=True):
            patches = tokens[:, 1:]
            patches = project(torch.cat([patches, tokens[:, :1].expand_as(patches)], -1))
            maps.append(resize(patches.mT.unflatten(2, (rows, columns))))
        return maps


class FramewiseHeads(modeling_zoedepth.ZoeDepthMultipleMetricDepthEstimationHeads):
    """Runs every head on the same weights, and keeps for each frame the one of its domain."""

    def forward(
        self,
        outconv_activation: Tensor,
        bottleneck: Tensor,
        feature_blocks: list[Tensor],
        relative_depth: Tensor,
    ) -> tuple[Tensor, Tensor]:
        def enlarged(maps: Tensor) -> Tensor:
            size = outconv_activation.shape[-2:]
            return interpolate(maps, size, mode="bilinear", align_corners=True)

        seed = self.conv2(bottleneck)
        logits = self.mlp_classifier(self.patch_transformer(seed)[:, 0])
        levels = zip(self.projectors, feature_blocks, strict=False)
        embeddings = [self.seed_projector(seed), *(project(level) for project, level in levels)]
        depths = []
        for domain in self.bin_configurations:
            name, near, far = domain["name"], domain["min_depth"], domain["max_depth"]
            _, bins = self.seed_bin_regressors[name](seed)
            if self.bin_centers_type in ("normed", "hybrid2"):
                bins = (bins - near) / (far - near)
            steps = zip(self.attractors[name], embeddings[1:], embeddings, strict=False)
            for attract, finer, coarser in steps:
                bins, centres = attract(finer, bins, coarser, interpolate=True)
            weigh = self.conditional_log_binomial[name]
            shares = weigh(outconv_activation, enlarged(embeddings[-1]))
            depths.append((shares * enlarged(centres)).sum(1))
        chosen = logits.argmax(1)[:, None, None, None].expand(-1, 1, *depths[0].shape[1:])
        return torch.stack(depths, 1).gather(1, chosen), logits
