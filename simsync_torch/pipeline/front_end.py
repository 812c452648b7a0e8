"""From an input on disk to matched keypoints with their depth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from simsync_torch.datasets.bal import bal_views, shared_points
from simsync_torch.datasets.opening import open_recording, parse_frames
from simsync_torch.errors import SimSyncError, check_count
from simsync_torch.export.outputs import check_destination
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.formats.bal import is_bal, read_bal
from simsync_torch.matching.effort import (
    USUAL_MATCHES,
    Read,
    can_be_tracked,
    choose_effort,
)
from simsync_torch.matching.frozen import check_device
from simsync_torch.model.simsync import NO_DEPTH, SimSync
from simsync_torch.pipeline.network_depth import DEFAULT_NETWORK, Networks, PredictedDepth
from simsync_torch.pipeline.observe import observe, observe_video, read_depth, read_frame
from simsync_torch.pipeline.options import Objects
from simsync_torch.pipeline.settings import Settings
from simsync_torch.progress import Progress, Stopwatch, silent
from simsync_torch.scene.observations import Observations
from simsync_torch.scene.reconstruction import MatchedViews
from simsync_torch.scene.recording import Frame, FrameError, Recording
from simsync_torch.scene.scenery import without_distractors
from simsync_torch.sync.solve import check_size


@dataclass(frozen=True)
class Matched(MatchedViews):
    """An input after the front end: no image or depth map is needed to solve it."""

    model: SimSync  # holds the stages
    settings: Settings
    maps: Callable[[int], Tensor] | None = None  # a frame's z [h, w], as the views sampled it
    ignored: Sequence[NDArray[np.bool_]] = ()  # each view's keypoints that are not of the scene
    follows_object: bool = False

    @property
    def has_depth(self) -> bool:
        """Whether the views have depth: from maps, from a network or from a BAL file."""
        return self.maps is not None or self.recording is None

    def observations(self) -> Observations:
        """A batch of one on the run's device: every view's keypoints, and one for the padding."""
        cameras = [frame.camera or Camera(1, 1, 1, 1, 0, 0) for frame in self.frames]
        pinhole = [c.undistort(view.keypoints) for c, view in zip(cameras, self.views, strict=True)]
        pixels, counts = np.concatenate([*pinhole, [[0, 0]]]), list(map(len, pinhole))
        depth = np.concatenate([*(view.depth for view in self.views), [0]])
        present, starts = self.matches[..., :1] >= 0, np.cumsum([0, *counts], dtype=np.int32)
        arrays = (
            np.nan_to_num(pixels),
            np.where(np.isfinite(pixels).all(1), depth, 0),
            np.append(np.repeat(np.arange(len(counts)), counts), 0),
            np.where(present, starts[self.edges][:, None] + self.matches, starts[-1])[None],
            self.edges[None],
            present[None, ..., 0].astype(np.float32),
            np.array([[camera.matrix for camera in cameras]]),
            np.array([[(camera.width, camera.height) for camera in cameras]], float),
        )
        device, parts = torch.device(self.settings.device), list(map(torch.from_numpy, arrays))
        if device.type == "mps":  # It has no float64.
            parts = [part.float() if part.is_floating_point() else part for part in parts]
        matched = Observations(*(part.to(device) for part in parts))
        if trust := [view.confidence for view in self.views if view.confidence is not None]:
            confidence = torch.from_numpy(np.concatenate([*trust, np.ones(1, np.float32)]))
            matched = matched.with_confidence(confidence.to(device))
        return matched


def match_input(
    settings: Settings,
    out: Path | None = None,
    progress: Progress = silent,
    objects: Objects | None = None,
    networks: Networks | None = None,
) -> Matched:
    """The front end, for images or for a BAL file. `out` is only checked, before the work.

    It runs a network only if one was asked for. The default one is `with_default_network`'s.
    """
    device, model, seconds = check_device(settings.device), settings.build_model(), Stopwatch()
    objects = objects or {}
    if "source" not in objects and settings.input.is_file() and is_bal(settings.input):
        if out is not None:
            check_destination(None, out)
        return _match_bal(settings, model, seconds)

    network = objects.get("network")
    recording = open_recording(
        objects.get("source", settings.input),
        intrinsics=objects.get("intrinsics", settings.intrinsics),
        frames=settings.frames,
        depth=objects.get("depth")
        if objects.keys() & {"depth", "network"}
        else settings.depth_folder,
        depth_kind=settings.depth_kind,
        depth_scale=settings.depth_scale,
        own_depth=settings.depth is None,
        guess_intrinsics=settings.adjust,
        masks=objects.get("masks", settings.masks),
    )
    if out is not None:
        check_destination(recording, out)
    check_size(model.layer.solver, len(recording.frames))
    usual, sample = settings.adjust and settings.matcher == "sift", _sampler(recording)
    tracked = (
        usual and settings.leaves_matching_open and can_be_tracked(sample, len(recording.frames))
    )
    effort = choose_effort(sample, len(recording.frames)) if usual and not tracked else None
    names = [frame.name for frame in recording.frames]
    model.matcher = settings.build_matcher(names, device, effort)
    if network is None and not recording.has_depth and settings.depth not in (None, NO_DEPTH):
        network = (networks or Networks()).load(settings.depth)  # Last: it may be a download.
    model.eval().to(device)
    seconds.lap("open")

    found = (observe_video if tracked else observe)(recording, model, progress, seconds)
    links = found.links
    views = without_distractors(found.views, links.ignored) if settings.adjust else found.views
    read = recording.frames, recording.total_frames, views, found.problems
    maps = partial(read_depth, recording, model) if recording.has_depth else None
    graph = links.edges.numpy(), links.indices.numpy()
    matched = Matched(
        recording,
        *read,
        *graph,
        seconds,
        model,
        settings,
        maps,
        links.ignored,
        links.follows_object,
    )
    return matched if network is None else _with_network(matched, network, progress)


def with_default_network(matched: Matched, networks: Networks, progress: Progress) -> Matched:
    """With the depth of the default network; or, if that cannot be had, with a notice."""
    assert matched.recording is not None
    if networks.has_default():
        named = replace(matched, settings=replace(matched.settings, depth=DEFAULT_NETWORK))
        return _with_network(named, networks.load(DEFAULT_NETWORK), progress)
    notice = (
        f"The depth network {DEFAULT_NETWORK} could not be downloaded, so depth comes from pairs "
        "of views, as with `depth='none'`."
    )
    notices = *matched.recording.notices, notice
    return replace(matched, recording=replace(matched.recording, notices=notices))


def _with_network(matched: Matched, network: nn.Module, progress: Progress) -> Matched:
    """The same keypoints and matches, with a network's depth."""
    assert matched.recording is not None
    model, device, seconds = matched.model, torch.device(matched.settings.device), Stopwatch()
    model._set_network(network)
    maps = PredictedDepth(matched.recording, model.eval().to(device), device)
    readable = {i: view for i, view in enumerate(matched.views) if i not in matched.reasons}
    predicted = dict(progress(maps.views(readable), "Predicting depth", len(readable)))
    views = [predicted.get(i, view) for i, view in enumerate(matched.views)]
    if model.adjust:
        views = without_distractors(views, matched.ignored)
    seconds.lap("network")
    recording = replace(matched.recording, notices=(*matched.recording.notices, *maps.notices))
    return replace(
        matched, recording=recording, views=views, maps=maps, seconds=matched.seconds | seconds
    )


def _sampler(recording: Recording) -> Read:
    def read(index: int) -> tuple[torch.Tensor, torch.Tensor | None] | None:
        try:
            return read_frame(recording, index, crop=True)
        except FrameError:
            return None

    return read


def _match_bal(settings: Settings, model: SimSync, seconds: Stopwatch) -> Matched:
    plain = Settings(settings.input)
    of_images = "intrinsics", "masks", "matcher", "rank_by"
    for name in (*of_images, "depth", "depth_scale", "drop_farthest"):
        if getattr(settings, name) != getattr(plain, name):
            raise SimSyncError(
                f"`{name}` does not apply to {settings.input}: a BAL file brings its own cameras, "
                "depth and matches. Leave it out."
            )
    most = USUAL_MATCHES if settings.max_matches is None else settings.max_matches
    most = check_count("max_matches", most, 3)
    problem = read_bal(settings.input)
    count = len(problem.cameras)
    chosen = range(count)[parse_frames(settings.frames or ":")]
    if not chosen:
        raise SimSyncError(f"`frames={settings.frames}` selects none of the {count} cameras.")
    check_size(model.layer.solver, len(chosen))
    frames = [Frame(str(i), float(i), problem.cameras[i], index=i) for i in chosen]
    seconds.lap("open")
    views, point_ids = bal_views(problem, chosen)
    graph = settings.build_graph([frame.name for frame in frames])
    edges, matches = shared_points(point_ids, graph, most)
    seconds.lap("matching")
    return Matched(None, frames, count, views, {}, edges, matches, seconds, model, settings)
