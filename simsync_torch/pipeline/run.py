"""`simsync run` as a function: from an input on disk to a `Reconstruction`."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.depth.correction import DepthCorrection
from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.lifting import Lifted
from simsync_torch.io.bal import read_bal
from simsync_torch.io.camera import Camera
from simsync_torch.io.inputs import is_bal, open_recording, parse_frames
from simsync_torch.io.recording import Frame, Recording
from simsync_torch.matching.checks import check_count
from simsync_torch.model import SimSync
from simsync_torch.pipeline.covisibility import bal_views, shared_points
from simsync_torch.pipeline.export import check_destination
from simsync_torch.pipeline.observe import observe
from simsync_torch.pipeline.parts import explain, solve_largest_part
from simsync_torch.pipeline.reconstruction import Reconstruction, View
from simsync_torch.pipeline.settings import Settings
from simsync_torch.preparation import prepare, refinement_steps
from simsync_torch.progress import Progress, silent
from simsync_torch.sync.solve import check_size


@dataclass(frozen=True)
class Matched:
    """An input after the front end: no image or depth map is needed from here on."""

    recording: Recording | None
    frames: Sequence[Frame]
    input_count: int
    views: Sequence[View]
    problems: dict[int, str]  # frames that could not be read
    edges: NDArray[np.int64]  # [E, 2]
    matches: NDArray[np.int32]  # [E, K, 2] keypoints, -1 for padding
    model: SimSync  # holds the stages
    settings: Settings
    seconds: dict[str, float]


def reconstruct(
    settings: Settings, out: Path | None = None, progress: Progress = silent
) -> Reconstruction:
    """Read, match and solve. `out` is only checked, before the work starts."""
    return solve_matched(match_input(settings, out, progress), progress)


def match_input(
    settings: Settings, out: Path | None = None, progress: Progress = silent
) -> Matched:
    """The front end, for images or for a BAL file."""
    device, model = settings.build_device(), settings.build_model()
    if settings.input.is_file() and is_bal(settings.input):
        if out is not None:
            check_destination(None, out)
        return _match_bal(settings, model)

    seconds: dict[str, float] = {}
    with _timed(seconds, "open"):
        recording = open_recording(
            settings.input,
            intrinsics=settings.intrinsics,
            frames=settings.frames,
            depth=settings.depth_folder,
            depth_kind=settings.depth_kind,
            depth_scale=settings.depth_scale,
            own_depth=settings.depth is None,
        )
        if out is not None:
            check_destination(recording, out)
        check_size(model.layer.solver, len(recording.frames))
        matcher = settings.build_matcher([frame.name for frame in recording.frames], device)
        if not recording.has_depth:  # Last, since it may be a download.
            settings = replace(settings, depth=settings.depth or _default_network())
            model = settings.build_model(settings.depth).to(device)
        model.matcher = matcher

    with _timed(seconds, "features"):
        reading = "Reading frames" if model.network is None else "Predicting depth"
        found = list(progress(observe(recording, model, device), reading, len(recording.frames)))
    with _timed(seconds, "matching"):
        links = model.matcher.link([frame.features for frame in found], progress)
    return Matched(
        recording=recording,
        frames=recording.frames,
        input_count=recording.total_frames,
        views=[frame.view for frame in found],
        problems={index: frame.problem for index, frame in enumerate(found) if frame.problem},
        edges=links.edges.numpy(),
        matches=links.indices.numpy(),
        model=model,
        settings=settings,
        seconds=seconds,
    )


def _default_network() -> str:
    from simsync_torch.depth.huggingface import DEFAULT_MODEL

    return f"hf:{DEFAULT_MODEL}"


def _match_bal(settings: Settings, model: SimSync) -> Matched:
    plain = Settings(settings.input)
    for name in ("intrinsics", "depth", "depth_scale", "drop_farthest", "matcher", "rank_by"):
        if getattr(settings, name) != getattr(plain, name):
            raise SimSyncError(
                f"--{name.replace('_', '-')} does not apply to {settings.input}: a BAL file brings "
                "its own cameras, depth and matches. Leave the flag out."
            )
    most = check_count("max_matches", settings.max_matches, 3)
    seconds: dict[str, float] = {}
    with _timed(seconds, "open"):
        problem = read_bal(settings.input)
        chosen = range(len(problem.cameras))[parse_frames(settings.frames or ":")]
        if not chosen:
            raise SimSyncError(
                f"--frames {settings.frames} selects none of the {len(problem.cameras)} cameras."
            )
        check_size(model.layer.solver, len(chosen))
        frames = [Frame(str(i), float(i), problem.cameras[i], index=i) for i in chosen]
    with _timed(seconds, "matching"):
        views, point_ids = bal_views(problem, chosen)
        graph = settings.build_graph([frame.name for frame in frames])
        edges, matches = shared_points(point_ids, graph, most)
    count = len(problem.cameras)
    return Matched(None, frames, count, views, {}, edges, matches, model, settings, seconds)


@torch.no_grad()
def solve_matched(matched: Matched, progress: Progress = silent) -> Reconstruction:
    """Refine the depth, reject outliers, and solve the largest part of the graph."""
    model, views, seconds = matched.model, matched.views, dict(matched.seconds)
    kind, steps = model.depth_kind, refinement_steps(model.refine, model.depth_kind)
    with _timed(seconds, "refinement and outliers" if steps else "outliers"):
        lifted = lift_matched(matched)
        prepared = prepare(lifted, kind, model.layer, model.robust, steps, progress)
        if (correction := prepared.correction) is not None:
            views = [_corrected(view, index, correction) for index, view in enumerate(views)]
    with _timed(seconds, "solve"):
        part = solve_largest_part(prepared.lifted, model.layer)

    inliers = prepared.verdict.inliers[0].cpu()
    with_depth = (lifted.weights[0] > 0).any(1).cpu().numpy()
    reasons = explain(part.solved, views, matched.edges, with_depth, inliers.any(1).numpy())
    chosen = {"depth_kind": kind, "robust": model.robust.method, "scale": model.layer.scale}
    return Reconstruction(
        recording=matched.recording,
        frames=matched.frames,
        input_indices=np.array([frame.index for frame in matched.frames]),
        input_count=matched.input_count,
        views=views,
        poses=part.poses,
        scales=part.scales,
        solved=part.solved,
        reasons=reasons | matched.problems,
        certificate=part.certificate,
        edges=matched.edges,
        matches=matched.matches,
        inliers=inliers.numpy() & part.solved[matched.edges].all(1, keepdims=True),
        false_edges=prepared.verdict.false_edges[0].cpu().numpy(),
        settings=asdict(matched.settings)
        | chosen
        | {"input": str(matched.settings.input), "refine": steps},
        seconds=seconds,
        notices=matched.recording.notices if matched.recording else (),
    )


def lift_matched(matched: Matched) -> Lifted:
    """Gather the points of all matches, as a batch of one on the run's device."""
    starts = np.cumsum([0, *(len(view.points) for view in matched.views)])
    ahead = np.array([0, 0, 1], np.float32)
    points = np.concatenate([*(view.points for view in matched.views), 0 * ahead[None]])
    present = matched.matches[..., :1] >= 0
    ends = points[np.where(present, starts[matched.edges][:, None] + matched.matches, -1)]
    usable = (ends[..., 2] > 0).all(-1)
    ends[~usable] = ahead

    cameras = [frame.camera or Camera(1, 1, 1, 1, 0, 0) for frame in matched.frames]
    arrays = (
        ends[:, :, 0],
        ends[:, :, 1],
        matched.edges,
        usable.astype(np.float32),
        np.array([camera.matrix for camera in cameras], np.float32),
        np.array([(camera.width, camera.height) for camera in cameras], np.float32),
    )
    device = matched.settings.device
    return Lifted(*(torch.from_numpy(np.array(array))[None].to(device) for array in arrays))


def _corrected(view: View, index: int, correction: DepthCorrection) -> View:
    def moved(points: NDArray[np.float32]) -> NDArray[np.float32]:
        points, seen = points.copy(), points[:, 2] > 0
        given = torch.from_numpy(points[seen]).to(correction.pivot.device)[None, None]
        frame = torch.full((1, 1), index, device=given.device)
        points[seen] = correction.points(given, frame)[0, 0].cpu().numpy()
        return points

    return replace(view, points=moved(view.points), cloud=moved(view.cloud))


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - start
