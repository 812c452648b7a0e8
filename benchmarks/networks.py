"""Training a network with a shipped config, and scoring its depth."""

import json
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch import metrics
from simsync_torch.depth.checkpoint import save_depth
from simsync_torch.depth.load import load_depth
from simsync_torch.geometry.lifting import has_depth
from simsync_torch.model.network import predict_maps
from simsync_torch.scene.recording import Recording
from simsync_training.cli import TrainingCLI

CONFIGS = Path(__file__).parents[1] / "configs"


def train(config: str, sources: list[Any], result: Path, *options: str) -> Path:
    """Run a config on these sources, and save the network alone as `result`.

    It is the one with the best validation score, or the last if nothing is validated.
    """
    run = TrainingCLI(
        [
            "fit",
            f"--config={CONFIGS / config}",
            f"--data.train={json.dumps(sources)}",
            f"--data.cache_dir={result.parent / 'matches'}",
            f"--trainer.default_root_dir={result.parent / 'training' / result.stem}",
            f"--trainer.enable_progress_bar={sys.stderr.isatty()}",
            "--trainer.enable_model_summary=false",
            *options,
        ]
    )
    best = run.best_checkpoint
    save_depth(run.model.network if best is None else load_depth(best), result)
    return result


@torch.no_grad()
def depth_errors(recording: Recording, checkpoint: Path) -> tuple[float, float]:
    """The mean AbsRel of a network's own maps: with each one's median scaled, and as they are."""
    network, errors = load_depth(checkpoint).eval(), []
    for index in range(len(recording.frames)):
        image = torch.from_numpy(recording.image(index)).permute(2, 0, 1)
        truth = torch.from_numpy(recording.depth(index))
        maps, _ = predict_maps(network, image[None], 1)
        errors.append(map_errors(maps[0], truth))
    scaled, as_they_are = torch.stack(errors).nanmean(0).tolist()
    return scaled, as_they_are


def map_errors(depth: Tensor, truth: Tensor) -> Tensor:
    """[2] the AbsRel of one map [h, w]: with its median scaled, and as it is."""
    depth = interpolate(depth[None, None], truth.shape, mode="nearest-exact")[0, 0]
    unscaled = (depth / truth - 1)[has_depth(truth)].abs().mean()
    return torch.stack([metrics.abs_rel(depth, truth), unscaled])
