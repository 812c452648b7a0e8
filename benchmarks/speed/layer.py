"""Our layer's measurements, and the problems that the peers get too."""

import warnings

import torch
from torch import Tensor

import simsync_torch as ss
from benchmarks.simulations import Simulation, simulate
from benchmarks.speed.harness import Measurement, median_seconds
from simsync_torch.metrics import ate
from simsync_torch.sync.layer import ScaleMode, Solver
from simsync_torch.synthetic.room import render_room

LAP = 200


def problem(frames: int, seed: int = 0, lap: int = LAP) -> Simulation:
    """The paper's circle at σ = 0.01, with 50 matches an edge and unit scales.

    Frames pair with their next two. Beyond `lap` frames the camera runs further laps, and every
    tenth frame closes a loop with the lap before.
    """
    laps = max(1, frames // lap)
    return simulate("circle", frames, matches=50, num_points=60, laps=laps, seed=seed)


def describe(poses: Tensor, truth: Simulation) -> str:
    return f"ATE {ate(poses.detach().cpu(), truth.poses):.4f}"


def loss(poses: Tensor) -> Tensor:
    return poses[..., :3, :].sin().sum()


def solve(
    frames: int, scale: ScaleMode, solver: Solver, backward: bool, device: str, lap: int = LAP
) -> Measurement:
    """From matches to certified poses, and perhaps back to the matches."""
    truth = problem(frames, lap=lap)
    points, *rest = (part.to(device) for part in truth.inputs)
    points.requires_grad_(backward)
    layer = ss.SyncLayer(scale, solver=solver)
    solutions: list[ss.Solution] = []

    def work() -> None:
        solutions[:] = [layer(points, *rest)]
        if backward:
            torch.autograd.grad(loss(solutions[0].poses), points)

    seconds = median_seconds(work, device)
    verdict = "certified" if solutions[0].certificate.certified else "NOT certified"
    return Measurement(seconds, f"{describe(solutions[0].poses, truth)}, {verdict}")


def clips(count: int, frames: int, batched: bool, device: str) -> Measurement:
    """Forward and backward through many small problems, at once or one by one."""
    inputs = zip(*(problem(frames, seed).inputs for seed in range(count)), strict=True)
    batch, layer = [torch.stack(parts).to(device) for parts in inputs], ss.SyncLayer()

    def work() -> None:
        for points, *rest in [batch] if batched else zip(*batch, strict=True):
            points = points.detach().requires_grad_()
            loss(layer(points, *rest).poses).backward()

    return Measurement(median_seconds(work, device))


def training_step(warm_up: int, device: str) -> Measurement:
    """One step of ResNet-18 on 4 clips of 6 frames at 320×256, less the network's own passes.

    Args:
        warm_up: steps of training on true depth first. Without them the depth is nearly flat,
            which is the layer's slowest case.
    """
    warnings.simplefilter("ignore", ss.SimSyncWarning)
    torch.manual_seed(0)
    rooms = [render_room(6, size=(256, 320), seed=seed) for seed in range(4)]
    images, depth, poses = (
        torch.stack([getattr(room, name) for room in rooms]).to(device)
        for name in ("images", "depth", "poses")
    )
    model = ss.SimSync(ss.load_depth("timm:resnet18", pretrained=False, resolution=256)).to(device)
    assert model.network is not None
    optimiser = torch.optim.Adam(model.parameters(), lr=1e-3)
    for index in range(warm_up):
        optimiser.zero_grad()
        frames = slice(index % 6, index % 6 + 1)
        ss.losses.depth_loss(
            model.network(images[:, frames][:, 0] / 255), depth[:, frames][:, 0]
        ).backward()
        optimiser.step()
    optimiser.param_groups[0]["lr"] = 0  # Every timed step then solves the same problems.
    network, intrinsics, matches = (
        model.network,
        rooms[0].intrinsics.to(device),
        model.match(images),
    )

    def step() -> None:
        optimiser.zero_grad()
        ss.losses.pose_loss(model(images, intrinsics, matches), poses).backward()
        optimiser.step()

    with torch.no_grad():
        maps = network(images.flatten(0, 1) / 255).unflatten(0, images.shape[:2])

    def rest() -> None:
        out = model(images, intrinsics, matches, maps.clone().requires_grad_())
        ss.losses.pose_loss(out, poses).backward()

    whole, seconds = median_seconds(step, device), median_seconds(rest, device, budget=1)
    return Measurement(seconds, f"{seconds / whole:.1%} of {whole:.2f} s")
