"""What a worker does: `simsync run`, on one input after another."""

from collections import Counter
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from simsync_torch.datasets.opening import parse_frames
from simsync_torch.io.calibration.intrinsics import read_intrinsics
from simsync_torch.matching.choices import build_matcher
from simsync_torch.matching.frozen import check_device
from simsync_torch.pipeline.batch.work import Outcome
from simsync_torch.pipeline.network_depth import Networks
from simsync_torch.pipeline.options import read_options
from simsync_torch.pipeline.reconstruct import Products, check_products, run
from simsync_torch.progress import Progress


def prepare(options: dict[str, Any]) -> Callable[[Path, Path, Progress], Outcome]:
    """Refuse options that no input could be run with, before each is tried with them."""
    of_products = {field.name for field in fields(Products)}
    products = Products(**{name: options[name] for name in options.keys() & of_products})
    options = {name: options[name] for name in options.keys() - of_products}
    check_products(products.polish, products.save_depth, products.mesh, products.dense)
    settings, _ = read_options(Path(), options)
    build_matcher(settings.matcher, check_device(settings.device))
    settings.build_model()
    settings.depth_folder  # noqa: B018  It is looked for.
    parse_frames(settings.frames or ":")
    if settings.intrinsics is not None:
        read_intrinsics(settings.intrinsics)
    return partial(_run, products, options, Networks())


def _run(
    products: Products,
    options: dict[str, Any],
    networks: Networks,
    source: Path,
    folder: Path,
    progress: Progress,
) -> Outcome:
    result = run(source, folder, products, options, progress, networks)
    result.save(folder)
    frames, solved = len(result.solved), int(result.solved.sum())
    commonest = Counter(result._scene.reasons.values()).most_common(1)
    left_out = [f"{count} frame(s) left out: {reason}" for reason, count in commonest]
    if not solved:
        return Outcome("unsolved", frames, 0, False, False, message=" ".join(left_out))
    verdicts = bool(result.certificate.certified), bool(result.quality.trusted)
    message = " ".join([*result.quality.reasons, *left_out])
    return Outcome("solved", frames, solved, *verdicts, message=message)
