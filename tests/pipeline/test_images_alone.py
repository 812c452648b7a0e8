"""Runs with no depth or no intrinsics, and motions that tell too little."""

import json

import numpy as np
import pytest
import torch

import simsync_torch as ss
from benchmarks.trust.clips import rendered_clip
from simsync_torch import metrics
from simsync_torch.cli.main import main
from simsync_torch.datasets.opening import open_recording
from simsync_torch.depth import hub
from simsync_torch.io.formats.trajectory import read_trajectory
from simsync_torch.matching.effort import THOROUGH, choose_effort
from simsync_torch.pipeline.front_end import _sampler
from simsync_torch.synthetic.files import write_room, write_room_video
from support.views import poster

STEPS = np.linspace(0, 1, 5)[:, None]


@pytest.fixture
def offline(monkeypatch):
    def refuse(name, *args, **kwargs):
        raise ss.SimSyncError(f"{name} could not be downloaded.")

    monkeypatch.setattr(hub, "model_folder", refuse)


def test_a_video_needs_nothing_else_and_no_connection(tmp_path, offline, capsys):
    walk = write_room_video(tmp_path / "walk.mp4", 10, step=0.2)
    assert (
        main(["run", str(tmp_path / "walk.mp4"), "--out", str(tmp_path / "out"), "--strict"]) == 0
    )
    said = capsys.readouterr().out
    assert "could not be downloaded" not in said and "Estimated a focal length" in said
    poses = torch.from_numpy(read_trajectory(tmp_path / "out/trajectory.txt").poses)
    assert metrics.ate(poses, walk.poses.double()) < 0.005
    frame = json.loads((tmp_path / "out/report.json").read_text())["frames"][0]
    assert frame["intrinsics"] == pytest.approx([256, 256, 159.5, 119.5], rel=0.02)


def test_a_network_that_was_named_is_still_an_error(tmp_path, offline):
    write_room(tmp_path, 2, size=(48, 64))
    with pytest.raises(ss.SimSyncError, match="could not be downloaded"):
        ss.reconstruct(tmp_path, depth=f"hf:{hub.DEFAULT_MODEL}")


@pytest.mark.parametrize("depth", [None, "none"])
@pytest.mark.parametrize("turn", [0, 0.2], ids=["still", "turning"])
def test_a_camera_that_goes_nowhere_stays_where_it_is(tmp_path, turn, depth):
    clip = poster(STEPS * [0, turn, turn / 4], STEPS * [0, 0, 0])
    result = ss.reconstruct(clip.write(tmp_path), depth=depth)
    assert result.solved.all()
    torch.testing.assert_close(result.poses, torch.from_numpy(clip.poses), atol=0.01, rtol=0)
    assert bool(result.quality.trusted) == (depth is None)
    assert ("no parallax" in " ".join(result.quality.reasons)) == (depth == "none")


@pytest.mark.parametrize("depth", [None, "none"])
def test_a_plane_is_right_or_says_why_not(tmp_path, depth):
    clip = poster(STEPS * [0, -0.1, 0], STEPS * [0.4, 0, 0.1])
    result = ss.reconstruct(clip.write(tmp_path), depth=depth)
    assert result.solved.all() and result.poses.isfinite().all()
    if depth is None:
        assert result.quality.trusted
        torch.testing.assert_close(result.poses, torch.from_numpy(clip.poses), atol=0.01, rtol=0)
    else:
        assert "one plane" in " ".join(result.quality.reasons)


def test_two_frames_give_their_turn_and_direction(tmp_path):
    clip = rendered_clip(0, frames=2, step=0.3)
    result = ss.reconstruct(clip.write(tmp_path), depth="none")
    found, true = result.poses[1].numpy(), clip.poses[1]
    np.testing.assert_allclose(found[:3, :3], true[:3, :3], atol=0.005)
    np.testing.assert_allclose(
        *(p[:3, 3] / np.linalg.norm(p[:3, 3]) for p in (found, true)), atol=0.01
    )


def test_a_motion_that_hides_the_focal_length_says_so(tmp_path):
    folder = poster(STEPS * [0, 0, 0], STEPS * [0.3, 0.1, 0]).write(tmp_path)
    (folder / "K.txt").unlink()
    assert "does not determine the focal length" in " ".join(ss.reconstruct(folder).notices)


@pytest.mark.parametrize(("step", "thorough"), [(0.02, False), (0.7, True)])
def test_frames_far_apart_get_more_features(tmp_path, step, thorough):
    write_room(tmp_path, 3, step=step)
    assert (choose_effort(_sampler(open_recording(tmp_path)), 3) is THOROUGH) == thorough
