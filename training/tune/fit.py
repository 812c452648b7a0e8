"""The training loop: on one device or several, and such that it can stop and go on."""

import multiprocessing.synchronize
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.strategies.ddp import DDPStrategy
from lightning.fabric.strategies.single_device import SingleDeviceStrategy
from lightning.fabric.strategies.strategy import Strategy
from torch.multiprocessing.spawn import ProcessExitedException

from simsync_torch.cli.terminal import progress_bars
from simsync_torch.depth.checkpoint import read_plain, write_whole
from simsync_torch.errors import SimSyncError
from simsync_torch.progress import silent
from simsync_training.optimiser import adamw
from simsync_training.tune.labels import Frame
from simsync_training.tune.learner import Learner, Recipe
from simsync_training.tune.samples import Sampler

FORMAT_VERSION = 1
SAVE_SECONDS = 60
WEIGHT_DECAY = 0.01
MOST_VARIANTS, ENCODED_IMAGES = 4, 1500
"""On a CPU the encoder costs most, so each frame comes in few forms, whose features are kept."""

Ending = Literal["finished", "interrupted", "diverged"]
Event = threading.Event | multiprocessing.synchronize.Event


@dataclass(frozen=True)
class Run:
    """All that a process needs to train.

    Attributes:
        state: the file from which it resumes, if that was written under the same `key`.
        features: where a frozen encoder's are kept. A GPU is quicker to compute them anew.
    """

    recipe: Recipe
    frames: Sequence[Frame]
    state: Path
    key: str
    features: Path | None

    def stored(self) -> dict[str, Any] | None:
        with suppress(SimSyncError):
            state = read_plain(self.state)
            if isinstance(state, dict) and state.get("key") == (FORMAT_VERSION, self.key):
                return state
        return None


def fit(learner: Learner, run: Run, devices: Sequence[torch.device]) -> Ending:
    """Train what is left of a run, and leave its weights in `learner`."""
    if len(devices) == 1:
        with _deferring_interrupts(stop := threading.Event()):
            return _train(_fabric(devices, SingleDeviceStrategy(devices[0])), run, learner, stop)
    # Depth Anything has a layer that it never uses.
    fabric = _fabric(devices, DDPStrategy(start_method="spawn", find_unused_parameters=True))
    with _deferring_interrupts(shared := multiprocessing.get_context("spawn").Event()):
        try:
            ending: Ending = fabric.launch(partial(_work, run=run, stop=shared))
        except ProcessExitedException:
            if not shared.is_set():  # Otherwise Ctrl-C met the workers as they were starting.
                raise
            return "interrupted"
    if (state := run.stored()) is not None:
        learner.network.load_state_dict(state["weights"], strict=False)
    return ending


def _fabric(devices: Sequence[torch.device], strategy: Strategy) -> Fabric:
    """On this machine alone, even inside a cluster's job."""
    kind = devices[0].type
    chosen = [each.index or 0 for each in devices] if kind == "cuda" else len(devices)
    local = LightningEnvironment()
    return Fabric(accelerator=kind, strategy=strategy, devices=chosen, plugins=local)


def _work(fabric: Fabric, run: Run, stop: Event) -> Ending:
    """One of several processes."""
    with _deferring_interrupts(stop):
        (learner := Learner(run.recipe)).adopt(run.frames, run.features)
        return _train(fabric, run, learner, stop)


def _train(fabric: Fabric, run: Run, learner: Learner, interrupted: Event) -> Ending:
    recipe, device = run.recipe, fabric.device
    variants = min(MOST_VARIANTS, max(1, ENCODED_IMAGES // len(run.frames)))
    sampler = Sampler(
        run.frames,
        recipe.batch_size,
        None if learner.features is None else variants,
        crop=learner.kind != "metric",
        seed=recipe.seed,
    )
    module = fabric.setup_module(learner)
    made: Any = adamw(learner.network, *learner.rates, WEIGHT_DECAY, recipe.steps)
    optimiser, schedule = made["optimizer"], made["lr_scheduler"]["scheduler"]
    weights, done, saved = learner.trained_weights(), 0, time.monotonic()
    if (state := run.stored()) is not None:
        learner.network.load_state_dict(state["weights"], strict=False)
        optimiser.load_state_dict(state["optimiser"])
        schedule.load_state_dict(state["schedule"])
        done = state["step"]

    def save(step: int) -> None:
        parts = {"optimiser": optimiser.state_dict(), "schedule": schedule.state_dict()}
        parts |= {"weights": {name: weight.detach() for name, weight in weights.items()}}
        write_whole({"key": (FORMAT_VERSION, run.key), "step": step, **parts}, run.state)

    with ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng(devices=[device] * (device.type == "cuda")))
        progress = stack.enter_context(progress_bars()) if fabric.is_global_zero else silent
        for step in progress(range(done, recipe.steps), "Training", recipe.steps - done):
            torch.manual_seed(
                (recipe.seed * recipe.steps + step) * fabric.world_size + fabric.global_rank
            )
            optimiser.zero_grad()
            batch = sampler(step, fabric.global_rank, device)
            fabric.backward(module(batch, mirror_features=variants == 1 and step % 2 == 1))
            if not torch.nn.utils.clip_grad_norm_(weights.values(), 1.0).isfinite():
                return "diverged"
            optimiser.step()
            schedule.step()
            votes = torch.tensor(float(interrupted.is_set()), device=device)
            stop = bool(fabric.all_reduce(votes, reduce_op="sum"))
            is_due = stop or step + 1 == recipe.steps or time.monotonic() > saved + SAVE_SECONDS
            if is_due and fabric.is_global_zero:
                save(step + 1)
                saved = time.monotonic()
            if stop:
                return "interrupted"
    return "finished"


@contextmanager
def _deferring_interrupts(noted: Event) -> Iterator[None]:
    """Note the first Ctrl-C or SIGTERM, so that the step can end. A second acts at once."""
    before: dict[int, Any] = {}

    def note(number: int, _: object) -> None:
        noted.set()
        signal.signal(number, before[number])

    if threading.current_thread() is threading.main_thread():
        before |= {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
