"""The demo: a network that knows other rooms learns this one from camera poses alone."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate

from simsync_torch import losses, metrics
from simsync_torch.matching.frame_matcher import FrameMatcher
from simsync_torch.matching.matches import Matches
from simsync_torch.model import SimSync
from simsync_torch.plots.demo import Trial
from simsync_torch.progress import Progress, silent
from simsync_torch.synthetic.room import Room, render_room

ROOM, OTHER_ROOMS = 0, (1, 2)
SIZE = 192, 256
STEP_METRES = 0.25
LAP_FRAMES, CLIP_FRAMES, CLIPS = 38, 5, 22
PRETRAINING_STEPS, FINE_TUNING_STEPS = 150, 154

LEARNING_RATE = 4e-3

_NETWORK_SIZE = 48, 64


@dataclass(frozen=True)
class Demo:
    """A walk that no training step saw, and the network's results on it."""

    room: Room
    before: Trial
    after: Trial


class SmallDepthNetwork(nn.Module):
    """A U-Net from images [M, 3, H, W] to relative depth [M, 48, 64]."""

    def __init__(self, widths: tuple[int, ...] = (12, 24, 48, 64)) -> None:
        super().__init__()

        def block(inputs: int, outputs: int) -> nn.Module:
            convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
            return nn.Sequential(convolution, nn.GroupNorm(4, outputs), nn.SiLU())

        self.down = nn.ModuleList(map(block, (4, *widths), widths))
        self.middle = block(widths[-1], widths[-1])
        self.up = nn.ModuleList(block(a + b, a) for a, b in zip(widths, widths[1:], strict=False))
        self.head = nn.Conv2d(widths[0], 1, 1)

    def forward(self, images: Tensor) -> Tensor:
        colours = interpolate(images, _NETWORK_SIZE, mode="area") - 0.5
        rows = torch.linspace(-1, 1, _NETWORK_SIZE[0], device=images.device)[:, None]
        features = torch.cat([4 * colours, rows.expand_as(colours[:, :1])], dim=1)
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
    """Pretrain, fine-tune on one walk round the room, and test on another before and after."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        network = SmallDepthNetwork()
        _pretrain(network, progress)
        model = SimSync(network, matcher=FrameMatcher(max_matches=150))

        test = render_room(LAP_FRAMES, size=SIZE, seed=ROOM, step=STEP_METRES, path_seed=1)
        matches = model.match(test.images)
        before = _evaluate(model, test, matches)
        _fine_tune(model, progress)
        return Demo(test, before, _evaluate(model, test, matches))


def _pretrain(network: nn.Module, progress: Progress) -> None:
    rooms = [render_room(24, size=_NETWORK_SIZE, seed=seed, step=0.4) for seed in OTHER_ROOMS]
    images = torch.cat([room.images for room in rooms]) / 255
    depth = torch.cat([room.depth for room in rooms])

    def loss(_: int) -> Tensor:
        batch = torch.randperm(len(images))[:6]
        return losses.depth_loss(network(images[batch]), depth[batch])

    _train(network, loss, PRETRAINING_STEPS, "Pretraining", progress)


def _fine_tune(model: SimSync, progress: Progress) -> None:
    """The room's depth is rendered along with its images, but never read."""
    walk = render_room(CLIPS * CLIP_FRAMES, size=SIZE, seed=ROOM, step=STEP_METRES)
    images, poses = walk.images.split(CLIP_FRAMES), walk.poses.split(CLIP_FRAMES)
    matches = [model.match(clip) for clip in progress(images, "Matching", CLIPS)]

    def loss(step: int) -> Tensor:
        clip = step % CLIPS
        estimate = model(images[clip], walk.intrinsics, matches[clip])
        return losses.pose_loss(estimate, poses[clip]) + losses.reprojection_loss(estimate)

    _train(model, loss, FINE_TUNING_STEPS, "Fine-tuning", progress)


def _train(
    module: nn.Module, loss: Callable[[int], Tensor], steps: int, name: str, progress: Progress
) -> None:
    optimiser = torch.optim.Adam(module.parameters())
    for step in progress(range(steps), name, steps):
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * min((step + 1) / 10, 1 - step / steps)
        optimiser.zero_grad()
        torch.autograd.backward(loss(step))
        nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        optimiser.step()


@torch.no_grad()
def _evaluate(model: SimSync, room: Room, matches: Matches) -> Trial:
    estimate = model(room.images, room.intrinsics, matches)
    compared = estimate.poses, room.poses, estimate.solved
    return Trial(
        estimate,
        ate=float(metrics.ate(*compared)),
        rotation_rpe_deg=float(metrics.rpe(*compared)[1]),
        abs_rel=float(metrics.abs_rel(estimate.depth, room.depth).nanmean()),
    )
