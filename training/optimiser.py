"""AdamW, with a short warm-up and a cosine decay."""

import math
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import nn

WARM_UP_SHARE = 0.05


def adamw(
    network: nn.Module, rate: float, encoder_rate: float, weight_decay: float, steps: float
) -> OptimizerLRScheduler:
    """For the weights that train. Those of `network.encoder` have a rate of their own."""
    in_encoder = set(encoder_of(network).parameters())
    trained = [weight for weight in network.parameters() if weight.requires_grad]
    groups: list[dict[str, Any]] = [
        {"params": [weight for weight in trained if weight not in in_encoder], "lr": rate},
        {"params": [weight for weight in trained if weight in in_encoder], "lr": encoder_rate},
    ]
    optimiser = torch.optim.AdamW(groups, weight_decay=weight_decay)

    def factor(step: int) -> float:
        if not 0 < steps < math.inf:
            return 1.0
        warm = min(1.0, (step + 1) / (WARM_UP_SHARE * steps))
        return warm * (1 + math.cos(math.pi * min(1.0, step / steps))) / 2

    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
    return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def encoder_of(network: nn.Module) -> nn.Module:
    """A network's `encoder`. A module of one's own may have none, which is one without weights."""
    encoder = getattr(network, "encoder", None)
    return encoder if isinstance(encoder, nn.Module) else nn.Identity()
