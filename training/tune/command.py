"""Tune a depth network on your own recordings, with no labels and no config."""

import hashlib
import math
import shlex
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import torch
from rich.console import Console

from simsync_torch.cli.terminal import learn_flags, progress_bars, say
from simsync_torch.depth import hub
from simsync_torch.depth.checkpoint import can_pack, save_depth
from simsync_torch.depth.tracing import trace
from simsync_torch.errors import SimSyncError, check_count
from simsync_torch.io.formats.report import write_report
from simsync_torch.matching.frozen import check_device
from simsync_training.tune.fit import Run, fit
from simsync_training.tune.labels import Labelled, fingerprint, labels_of
from simsync_training.tune.learner import Learner, Recipe
from simsync_training.tune.samples import split
from simsync_training.tune.scores import Score, draw, score
from simsync_training.tune.sources import Reading, expand

CHECKPOINT, REPORT, PICTURE = "depth.ckpt", "tune.json", "tune.png"
LABELS, FEATURES, STATE = "labels", "features", "resume.pt"


def tune(args: Sequence[str]) -> None:
    """The command `simsync-train tune`."""
    start, console, given = time.perf_counter(), Console(), _parse(args)
    recipe, reading = _from_flags(Recipe, given), _from_flags(Reading, given)
    devices, out = _devices(given.device), given.out.expanduser()
    inputs, notices = expand([path.expanduser() for path in given.inputs])
    for notice in notices:
        say(console, f"Note: {notice}", "yellow")
    learner = Learner(recipe).to(devices[0])  # First, so that a wrong name fails at once.
    if not learner.trained_weights():
        raise SimSyncError(f"{recipe.depth} has no weight that requires a gradient. Give it one.")

    try:
        out.mkdir(parents=True, exist_ok=True)
        labelled = _label_all(inputs, reading, out / LABELS, devices[0], console)
        training, held_out = split(labelled)
        features = out / FEATURES if devices[0].type == "cpu" else None
        learner.adopt(training, features)
        size = training[0].shape[0], training[0].shape[1]
        _storable(learner.network, size)  # Now, and not after an hour of training.
        run = Run(recipe, training, out / STATE, _key(recipe, labelled, out), features)
        before = score(learner, held_out, devices[0])
        _train(learner, run, devices, len(held_out), console)
        after = score(learner, held_out, devices[0])

        save_depth(_storable(learner.network, size), out / CHECKPOINT)
        draw(out / PICTURE, Path(recipe.depth).name, held_out, before, after)
        report = asdict(recipe) | {"depth_kind": learner.kind, "inputs": inputs}
        report |= {"labels": [each.folder.name for each in labelled]}
        report |= {"training_frames": len(training), "held_out_frames": len(held_out)}
        for name, each in ("before", before), ("after", after):
            report[name] = {"abs_rel": each.abs_rel, "delta1": each.delta1}
        write_report(out / REPORT, report | {"improved": after.abs_rel < before.abs_rel})
    except OSError as error:
        raise SimSyncError(
            f"`out={out}` could not be written: {error.strerror}. Name a writable folder with "
            "space."
        ) from error
    _summarise(before, after, len(held_out), console)
    seconds = time.perf_counter() - start
    say(
        console,
        f"Wrote {out / CHECKPOINT} ({learner.kind} depth) and {PICTURE} in {seconds:.0f} s.",
    )
    name = shlex.quote(str(out / CHECKPOINT))
    say(console, f"To use it: simsync run INPUT --depth {name} --out result")


def _parse(args: Sequence[str]) -> Namespace:
    parser = ArgumentParser("simsync-train tune", description=__doc__, allow_abbrev=False)

    def flag(name: str, kind: Any, metavar: str, about: str, default: Any = None) -> None:
        about += "" if default is None else " (default: %(default)s)"
        parser.add_argument(name, type=kind, metavar=metavar, default=default, help=about)

    about = "a recording, a folder that `simsync run` wrote, or one that `simsync batch` wrote"
    parser.add_argument("inputs", type=Path, nargs="+", metavar="INPUT", help=about)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where results go")
    about = "a depth model, a checkpoint, or an encoder such as hf:facebook/dinov2-small"
    flag("--depth", str, "NAME", about, f"hf:{hub.DEFAULT_MODEL}")
    flag("--steps", int, "N", "of training", 1000)
    flag("--device", str, "DEVICE", "cpu, cuda, or several, as cuda:0,cuda:1", "cpu")
    flag("--batch-size", int, "N", "the frames of a step, on each device", 4)
    flag("--learning-rate", float, "RATE", "default: 2e-3 for a new head, else 2e-4")
    flag("--lora-rank", int, "RANK", "of adapters on the encoder (default: 8 for a depth model)")
    flag("--resolution", int, "PIXELS", "the shorter side that an encoder sees (default: 224)")
    about = "tell a new head where each pixel is, which helps a camera on a vehicle"
    parser.add_argument("--position", action="store_true", help=about)
    flag("--seed", int, "N", "of the first weights and of the order of the frames", 0)
    flag("--frames", str, "START:STOP:STEP", "the frames to use, of each input")
    flag("--intrinsics", str, "fx,fy,cx,cy|FILE", "default: K.txt, the data set's, or estimated")
    flag("--masks", str, "FOLDER", "0 where nothing may be used (default: masks/ or alpha)")
    about = "the inputs' reference poses are in metres: learn that unit"
    parser.add_argument("--metric", action="store_true", help=about)
    about = "make the labels under the inputs' reference poses, which must be precise"
    parser.add_argument("--reference-poses", action="store_true", help=about)
    flag("--truth-convention", str, "NAME", "of the reference poses, as for `simsync eval`")
    about = "learn from the images alone, even where an input has depth maps"
    parser.add_argument("--no-own-depth", dest="own_depth", action="store_false", help=about)
    given = parser.parse_args(args)
    learn_flags(parser)
    for name, least in ("steps", 1), ("batch_size", 1), ("lora_rank", 0), ("seed", 0):
        check_count(name, least if vars(given)[name] is None else vars(given)[name], least)
    if given.learning_rate is not None and not 0 < given.learning_rate < math.inf:
        raise SimSyncError(f"learning_rate is {given.learning_rate}. Give a number above 0.")
    return given


def _from_flags(kind: Any, given: Namespace) -> Any:
    return kind(**{field.name: getattr(given, field.name) for field in fields(kind)})


def _devices(names: str) -> list[torch.device]:
    devices = [check_device(name.strip()) for name in names.split(",")]
    gpus = {device.index or 0 for device in devices if device.type == "cuda"}
    if len(devices) > 1 and len(gpus) < len(devices) and {d.type for d in devices} != {"cpu"}:
        raise SimSyncError(f"device is {names}. Name each GPU once, as in cuda:0,cuda:1.")
    return devices


def _label_all(
    inputs: Sequence[Path], reading: Reading, cache: Path, device: torch.device, console: Console
) -> list[Labelled]:
    """One of several inputs that cannot be used is left out."""
    labelled = []
    for path in inputs:
        try:
            with progress_bars() as progress:
                labelled.append(each := labels_of(path, reading, cache, device, progress))
        except SimSyncError as error:
            if not labelled and path == inputs[-1]:
                raise
            say(console, f"Note: {path} is left out. {error}", "yellow")
            continue
        say(console, f"{path}: {each.summary}")
        if each.notice:
            say(console, f"Note: {each.notice}", "yellow")
    return labelled


def _key(recipe: Recipe, labelled: Sequence[Labelled], out: Path) -> str:
    """Names a run by all that decides its weights, but for the devices."""
    start = Path(recipe.depth.removeprefix("hf:")).expanduser()
    files = fingerprint(start, Reading(), out) if start.exists() else None
    facts = recipe, files, [each.folder.name for each in labelled]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _storable(network: torch.nn.Module, size: tuple[int, int]) -> torch.nn.Module:
    try:
        return network if can_pack(network) else trace(network, size)
    except SimSyncError as error:
        raise SimSyncError(
            f"A checkpoint cannot hold this module: {error}. Train it with `simsync-train fit`."
        ) from error


def _train(
    learner: Learner, run: Run, devices: Sequence[torch.device], held_out: int, console: Console
) -> None:
    steps, state = run.recipe.steps, run.stored()
    if state is not None:
        say(console, f"Resuming from step {state['step']} of {steps}.")
    elif run.state.exists():
        say(console, f"Note: {run.state} is of other settings or inputs. Starting anew.", "yellow")
    count = sum(weight.numel() for weight in learner.trained_weights().values())
    say(
        console, f"Training {count:,} weights on {len(run.frames)} frames; {held_out} are held out."
    )
    ending = fit(learner, run, devices)
    if ending == "interrupted":
        raise KeyboardInterrupt
    if ending == "diverged":
        raise SimSyncError(
            "The network's gradient is NaN or infinite: it has diverged, and no checkpoint was "
            "written. Give a lower `learning_rate`."
        )


def _summarise(before: Score, after: Score, count: int, console: Console) -> None:
    say(console, f"Against the labels of {count} held-out frame(s):")
    for name, each in ("before", before), ("after", after):
        say(console, f"  {name:<7} AbsRel {each.abs_rel:.3f}, δ₁ {each.delta1:.3f}")
    if not after.abs_rel < before.abs_rel:
        change = "got worse" if after.abs_rel > before.abs_rel else "is no better"
        advice = (
            "Keep the one that you started from, or give more footage or a lower `learning_rate`."
        )
        say(console, f"The network {change} on them. {advice}", "red")
