"""Spoilt recordings come out right, or say that they do not."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import simsync_torch as ss
from benchmarks.recordings import RUNS
from benchmarks.trust import faults
from benchmarks.trust.clips import real_clip, rendered_clip
from benchmarks.trust.trials import run_clip
from simsync_torch.cli.main import main
from support.views import poster


@pytest.fixture(scope="module")
def clip():
    return rendered_clip(1, frames=8)


def spoil(clip, fault):
    return fault(clip, np.random.default_rng(0))


def cloud_pixels(result):
    return np.concatenate([view.cloud for view in result._scene.views])


@pytest.mark.parametrize("depth", [None, "none"])
@pytest.mark.parametrize("fault", [faults.caption, faults.bonnet, faults.passer_by])
def test_what_is_not_the_scene_does_not_carry_the_camera(clip, fault, depth):
    trial = run_clip(spoil(clip, fault), depth=depth)
    assert trial.trusted and trial.error < 0.01


def test_a_still_camera_stays_still_while_something_passes(tmp_path):
    still = spoil(poster(np.zeros((6, 3)), np.zeros((6, 3))), faults.passer_by)
    result = ss.reconstruct(still.write(tmp_path))
    torch.testing.assert_close(result.poses, torch.from_numpy(still.poses), atol=0.005, rtol=0)


def test_bars_a_bonnet_and_the_sky_give_no_points(clip, tmp_path):
    def framed(arrays, value):
        for array in (arrays := [array.copy() for array in arrays]):
            array[:, :30] = value
        return arrays

    clip = spoil(clip, faults.bonnet)
    bonnet = clip.depths[0][-1, -1]
    for depth in (depths := framed(clip.depths, 1.0)):
        depth[:25, 30:] = 80
    clip = replace(clip, images=framed(clip.images, 0), depths=depths)
    x, y, z = cloud_pixels(ss.reconstruct(clip.write(tmp_path))).T
    assert len(z) > 10_000 and x.min() >= 30 and z.max() < 20
    assert np.isclose(z[y > 200], bonnet, rtol=0.1).sum() < 0.002 * len(z)


@pytest.mark.parametrize(
    ("fault", "options", "cause"),
    [
        (faults.zoom, {"adjust": False}, "zooms"),
        (faults.fisheye, {"depth": "none"}, "fisheye"),
        (faults.wrong_focal_length, {"depth": "none", "adjust": False}, "focal length"),
        (faults.inverse_depth, {"adjust": False}, "The depth is"),
    ],
)
def test_a_wrong_result_is_not_trusted_and_its_cause_is_named(clip, fault, options, cause):
    trial = run_clip(spoil(clip, fault), **options)
    assert not trial.trusted and cause in " ".join(trial.reasons)


@pytest.mark.parametrize(
    ("fault", "depth"),
    [(faults.zoom, None), (faults.fisheye, None), (faults.wrong_focal_length, "none")],
)
def test_adjustment_mends_a_camera_that_it_has_a_model_for(clip, fault, depth):
    trial = run_clip(spoil(clip, fault), depth=depth)
    assert trial.trusted and trial.error < 0.01


def test_a_wrong_focal_length_is_not_put_down_to_a_rolling_shutter():
    clip = rendered_clip(1992, step=0.1135)
    clip = replace(clip, intrinsics=clip.intrinsics @ np.diag([1.9, 1.9, 1]))
    trial = run_clip(clip, depth="none")
    assert trial.trusted and trial.error < 0.01


@pytest.mark.parametrize(
    ("name", "frames", "fault", "cause"),
    [
        ("kitti-stereo", slice(5, 13), faults.zoom, "zooms"),
        ("notexture", slice(24, 48, 2), faults.passer_by, "moves"),
    ],
    ids=["a zoom on a straight road", "a passer-by in a bare room"],
)
def test_a_fault_that_the_poses_absorb_is_not_trusted(data, name, frames, fault, cause):
    run = RUNS[name]
    clip = real_clip(run, data, frames)
    assert run_clip(clip).trusted
    trial = run_clip(spoil(clip, fault))
    assert not trial.trusted and cause in " ".join(trial.reasons)


def test_strict_makes_the_verdict_a_status_and_still_writes_everything(clip, tmp_path, capsys):
    folder, out = spoil(clip, faults.zoom).write(tmp_path / "in"), tmp_path / "out"
    assert main(["run", str(folder), "--out", str(out), "--no-adjust", "--strict"]) == 3
    said, report = capsys.readouterr().out, json.loads((out / "report.json").read_text())
    assert "Not trusted" in said and (out / "trajectory.txt").exists()
    assert report["certificate"]["certified"] and not report["quality"]["trusted"]
    assert report["quality"]["reasons"] and report["quality"]["median_reprojection_error_px"] > 0
    assert all(f["position_std"] > 0 and f["rotation_std_deg"] > 0 for f in report["frames"])
    with pytest.raises(ss.SimSyncError, match="zooms"):
        ss.reconstruct(folder, adjust=False, strict=True)


@pytest.mark.parametrize("depth", [None, "none"])
def test_standard_deviations_fit_the_errors_of_rendered_poses(depth):
    trials = [run_clip(rendered_clip(seed, frames=5), depth=depth) for seed in range(10, 14)]
    scores = torch.cat([trial.scores for trial in trials])
    assert all(trial.trusted for trial in trials)
    assert ((scores <= 3).double().mean(0) >= 0.9).all()
    assert (scores.square().mean(0).sqrt() > 1 / 5).all()
