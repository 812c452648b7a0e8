"""From files to files. What counts here is `process_seconds`, so imports are made late."""

import contextlib
import io
import json
import os
from pathlib import Path

from benchmarks.speed.harness import Measurement

COLMAP_POSES = "poses.json"


def simsync(source: Path, out: Path, device: str, *flags: str) -> Measurement:
    from simsync_torch.cli.main import main

    with contextlib.redirect_stdout(io.StringIO()):
        main(["run", str(source), "--out", str(out), "--device", device, "--dense=none", *flags])
    report = json.loads((out / "report.json").read_text())
    solved = sum(frame["solved"] for frame in report["frames"])
    verdict = "certified" if report["certificate"]["certified"] else "NOT certified"
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in report["seconds"].items())
    return Measurement(sum(report["seconds"].values()), f"{solved} frames, {verdict}; {stages}")


def by_default(
    images: Path, out: Path, device: str, pinhole: list[float], assets: Path
) -> Measurement:
    """With no `--depth`, and the default network in `assets`."""
    os.environ.update(HF_ASSETS_CACHE=str(assets), HF_HUB_OFFLINE="1")
    return simsync(images, out, device, "--intrinsics", ",".join(map(str, pinhole)))


def save_default_network(assets: Path) -> Measurement:
    """Its architecture with random weights, where a download would leave it."""
    from benchmarks.default_network import save_architecture
    from simsync_torch.depth.hub import DEFAULT_MODEL

    save_architecture(assets / "simsync_torch" / DEFAULT_MODEL.replace("/", "--"))
    return Measurement(float("nan"))


def colmap(images: Path, pinhole: list[float], out: Path) -> Measurement:
    """Extraction, sequential matching and the global mapper, with known intrinsics and no depth."""
    from benchmarks.colmap import global_poses

    poses = {name: pose.tolist() for name, pose in global_poses(images, pinhole, True, out).items()}
    (out / COLMAP_POSES).write_text(json.dumps(poses))
    return Measurement(float("nan"), f"{len(poses)} frames")


def pinhole(recording: Path) -> list[float]:
    """fx, fy, cx and cy."""
    from simsync_torch.datasets.opening import open_recording

    camera = open_recording(recording, own_depth=False).frames[0].camera
    assert camera is not None
    return [camera.fx, camera.fy, camera.cx, camera.cy]


def error(recording: Path, out: Path) -> float:
    """The ATE of what either program left in a folder."""
    import torch

    from simsync_torch.datasets.opening import open_recording
    from simsync_torch.export.folder import REPORT, TRAJECTORY
    from simsync_torch.io.formats.trajectory import read_trajectory
    from simsync_torch.metrics import ate

    poses = {}
    if (out / COLMAP_POSES).exists():
        poses = json.loads((out / COLMAP_POSES).read_text())
    elif (out / TRAJECTORY).exists():
        frames = json.loads((out / REPORT).read_text())["frames"]
        names = [Path(frame["name"]).name for frame in frames if frame["solved"]]
        poses = dict(zip(names, read_trajectory(out / TRAJECTORY).poses.tolist(), strict=True))
    source = open_recording(recording, own_depth=False)
    names = [Path(frame.name).name for frame in source.frames]
    truth = torch.as_tensor(source.reference_poses())
    rows = [n for n, name in enumerate(names) if name in poses and truth[n].isfinite().all()]
    if len(rows) < 3:
        return float("nan")
    return float(ate(truth.new_tensor([poses[names[n]] for n in rows]), truth[rows]))


def render(folder: Path, frames: int) -> Measurement:
    from simsync_torch.synthetic.files import write_room

    write_room(folder, frames, suffix=".jpg")
    return Measurement(float("nan"))
