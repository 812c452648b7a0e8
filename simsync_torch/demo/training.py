"""The demo: a network that was taught wrong depth is put right by training through the layer."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate

from simsync_torch import losses, metrics
from simsync_torch.matching.matches import Matches
from simsync_torch.model.dense_depth import dense_depth
from simsync_torch.model.simsync import SimSync
from simsync_torch.plots.demo import Trial
from simsync_torch.progress import Progress, silent
from simsync_torch.synthetic.room import Room, render_room

SIZE = 192, 256
STEP_METRES = 0.23
TEST_FRAMES, CLIP_FRAMES, CLIPS = 42, 5, 16
PRETRAINING_STEPS, FINE_TUNING_STEPS = 700, 144

FLATTENING = 0.6
"""The first labels are depth to this power, so the network starts with too flat a world."""

_NETWORK_SIZE = 48, 64
_EDGE_WEIGHT = 4.0  # Of the error's slopes, which blurred edges have and its mean hardly shows.


@dataclass(frozen=True)
class Demo:
    """A walk that no training step saw, and the network's results on it."""

    room: Room
    before: Trial
    after: Trial
    adjusted: Trial  # The fine-tuned network again, with bundle adjustment and dense depth.


class SmallDepthNetwork(nn.Module):
    """A U-Net from images [M, 3, H, W] to relative depth [M, 48, 64]."""

    def __init__(self, widths: tuple[int, ...] = (12, 24, 48, 64)) -> None:
        super().__init__()

        def block(inputs: int, outputs: int) -> nn.Module:
            convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
            return nn.Sequential(convolution, nn.GroupNorm(4, outputs), nn.SiLU())

        self.down = nn.ModuleList(map(block, (4, *widths), widths))
        self.middle = block(widths[-1], widths[-1])
        self.up = nn.ModuleList(block(a + b, a) for a, b in pairwise(widths))
        self.head = nn.Conv2d(widths[0], 1, 1)

    def forward(self, images: Tensor) -> Tensor:
        colours = interpolate(images, _NETWORK_SIZE, mode="area") - 0.5
        rows = torch.linspace(-1, 1, _NETWORK_SIZE[0], device=images.device)[:, None]
        features = torch.cat([4 * colours, rows.expand_as(colours[:, :1])], dim=1)
        features = features.contiguous(memory_format=torch.channels_last)
        skips: list[Tensor] = []
        for block in self.down:
            features = block(avg_pool2d(features, 2) if skips else features)
            skips.append(features)
        features = self.middle(skips.pop())
        for block in reversed(self.up):
            features = interpolate(features, scale_factor=2, mode="bilinear")
            features = block(torch.cat([features, skips.pop()], dim=1))
        log_depth: Tensor = self.head(features)[:, 0]
        return (log_depth - log_depth.mean((1, 2), keepdim=True)).exp()


def run_demo(progress: Progress = silent) -> Demo:
    """Train on one walk round the room, and test on another before and after fine-tuning."""
    walk = render_room(CLIPS * CLIP_FRAMES, size=SIZE, step=STEP_METRES)
    test = render_room(TEST_FRAMES, size=SIZE, step=STEP_METRES, path_seed=1)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        network = SmallDepthNetwork()
        _pretrain(network, walk.images, walk.depth**FLATTENING, progress)

    model = SimSync(network)
    matches = model.match(test.images)
    before = _evaluate(model, test, matches)
    _fine_tune(network, walk.images, walk.intrinsics, walk.poses, progress)
    adjusted = _evaluate(SimSync(network, adjust=True), test, matches, dense=True)
    return Demo(test, before, _evaluate(model, test, matches), adjusted)


def _pretrain(network: nn.Module, images: Tensor, labels: Tensor, progress: Progress) -> None:
    images = interpolate(images / 255, _NETWORK_SIZE, mode="area")
    labels = interpolate(labels[:, None], _NETWORK_SIZE, mode="area")[:, 0]

    def loss(_: int) -> Tensor:
        batch = torch.randperm(len(images), device=images.device)[:4]
        depth = network(images[batch])
        error = (depth / labels[batch]).log()
        slopes = error.diff(dim=1).abs().mean() + error.diff(dim=2).abs().mean()
        return losses.depth_loss(depth, labels[batch]) + _EDGE_WEIGHT * slopes

    _train(network, loss, PRETRAINING_STEPS, 6e-3, "Pretraining", progress)


def _fine_tune(
    network: nn.Module, images: Tensor, intrinsics: Tensor, poses: Tensor, progress: Progress
) -> None:
    # The matches are verified in the images already, and those that disagree with the depth are
    # the ones to learn from.
    model = SimSync(network, robust="none")
    clips, true_poses = images.split(CLIP_FRAMES), poses.split(CLIP_FRAMES)
    matches = [model.match(clip) for clip in progress(clips, "Matching", CLIPS)]

    def loss(step: int) -> Tensor:
        clip = 7 * step % CLIPS  # hop round the room
        estimate = model(clips[clip], intrinsics, matches[clip])
        return losses.pose_loss(estimate, true_poses[clip]) + losses.reprojection_loss(estimate)

    _train(model, loss, FINE_TUNING_STEPS, 1.2e-3, "Fine-tuning", progress)


def _train(
    module: nn.Module,
    loss: Callable[[int], Tensor],
    steps: int,
    rate: float,
    name: str,
    progress: Progress,
) -> None:
    optimiser = torch.optim.Adam(module.parameters(), foreach=True)
    for step in progress(range(steps), name, steps):
        optimiser.param_groups[0]["lr"] = rate * min((step + 1) / 10, 1 - step / steps)
        optimiser.zero_grad()
        torch.autograd.backward(loss(step))
        nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        optimiser.step()


@torch.no_grad()
def _evaluate(model: SimSync, room: Room, matches: Matches, *, dense: bool = False) -> Trial:
    estimate = model(room.images, room.intrinsics, matches)
    compared = estimate.poses, room.poses, estimate.solved
    depth = estimate.depth * estimate.scales[:, None, None]
    if dense:
        poses = estimate.poses.where(estimate.solved[:, None, None], torch.nan)
        seen = dense_depth(room.images, room.intrinsics, poses)[0]
        guessed = interpolate(depth[:, None], seen.shape[1:], mode="bilinear")[:, 0]
        depth = seen.where(seen > 0, guessed)
    return Trial(
        estimate,
        depth,
        ate=float(metrics.ate(*compared)),
        rotation_rpe_deg=float(metrics.rpe(*compared)[1]),
        abs_rel=float(metrics.abs_rel(depth, room.depth).nanmean()),
    )
