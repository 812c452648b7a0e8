"""From files to files. What counts here is `process_seconds`, so imports are made late."""

import contextlib
import io
import json
from pathlib import Path

from benchmarks.speed.harness import Measurement

FREIBURG1 = 517.3, 516.5, 318.6, 255.3


def simsync(source: Path, out: Path, device: str) -> Measurement:
    from simsync_torch.cli.main import main

    with contextlib.redirect_stdout(io.StringIO()):
        main(["run", str(source), "--out", str(out), "--device", device])
    report = json.loads((out / "report.json").read_text())
    solved = sum(frame["solved"] for frame in report["frames"])
    verdict = "certified" if report["certificate"]["certified"] else "NOT certified"
    stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in report["seconds"].items())
    return Measurement(sum(report["seconds"].values()), f"{solved} frames, {verdict}; {stages}")


def colmap(images: Path, out: Path) -> Measurement:
    """Extraction, sequential matching and the global mapper, with known intrinsics and no depth."""
    import zlib  # noqa: F401  (If pycolmap loads first, its own zlib corrupts the heap.)

    import pycolmap

    pycolmap.logging.minloglevel = 2
    out.mkdir()
    database = out / "database.db"
    fx, fy, cx, cy = FREIBURG1
    camera = {"camera_model": "PINHOLE", "camera_params": f"{fx},{fy},{cx + 0.5},{cy + 0.5}"}
    pycolmap.extract_features(
        database, images, camera_mode=pycolmap.CameraMode.SINGLE, reader_options=camera
    )
    pycolmap.match_sequential(database)
    options = pycolmap.GlobalPipelineOptions()
    options.mapper.bundle_adjustment.refine_focal_length = False
    models = pycolmap.global_mapping(database, images, out, options)
    frames = max((model.num_reg_images() for model in models.values()), default=0)
    return Measurement(float("nan"), f"{frames} frames, from the images alone")


def render(folder: Path, frames: int) -> Measurement:
    from simsync_torch.synthetic.files import write_room

    write_room(folder, frames, suffix=".jpg")
    return Measurement(float("nan"))
