import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from simsync_torch.cli.main import main
from simsync_torch.export.outputs import write_outputs
from simsync_torch.export.polish import bundle_adjust
from simsync_torch.io.formats.trajectory import read_trajectory
from simsync_torch.scene.tracks import build_model
from support.reconstructions import CAMERA, disturbed, make_reconstruction

pycolmap = pytest.importorskip("pycolmap")


@pytest.mark.parametrize("sensor_depth", [False, True])
def test_true_poses_are_recovered_in_their_own_gauge_through_any_lens(sensor_depth):
    lenses = [CAMERA, replace(CAMERA, fx=280.0, distortion=(-0.2, 0.05, 0.002, -0.001))]
    model = build_model(make_reconstruction(cameras=lenses * 3))
    polished = bundle_adjust(model, disturbed(model.poses, 0.02), sensor_depth=sensor_depth)
    np.testing.assert_allclose(polished.poses, model.poses, atol=1e-4)


def test_wrong_observations_are_dropped_and_do_not_pull():
    model = build_model(make_reconstruction())
    wrong = (model.frame == 3) & (model.point < 10)
    polished = bundle_adjust(replace(model, pixels=model.pixels + 25 * wrong[:, None]))
    assert len(polished.frame) == len(model.frame) - 10
    np.testing.assert_allclose(polished.poses, model.poses, atol=1e-3)


def test_depth_holds_the_scale_where_no_track_outlasts_two_frames():
    reconstruction = make_reconstruction(points=200, noise=0.2)
    i, j = reconstruction.edges.T[..., None]
    reconstruction.inliers[:] = (j == i + 1) & (np.arange(200) % 2 == i % 2)
    model = build_model(reconstruction)
    start = model.poses.copy()
    start[3:, :3, 3] += 0.3 * (start[3, :3, 3] - start[2, :3, 3])
    assert np.abs(start - model.poses).max() > 0.04
    np.testing.assert_allclose(bundle_adjust(model, start).poses, model.poses, atol=0.01)


def test_a_frame_with_too_few_points_moves_with_its_neighbour():
    model = build_model(make_reconstruction())
    model = model.select(~np.isin(model.frame, [0, 5]) | (model.point < 2))
    start = disturbed(model.poses, 0.01)
    poses = bundle_adjust(model, start).poses
    np.testing.assert_allclose(poses[:2], start[:2], atol=1e-12)
    assert np.abs(poses[4] - start[4]).max() > 1e-3
    np.testing.assert_allclose(*(np.linalg.solve(p[4], p[5]) for p in (poses, start)), atol=1e-12)


def test_the_certified_trajectory_stays_and_the_model_holds_the_polished_one(tmp_path):
    truth = make_reconstruction()
    rough = replace(truth, poses=disturbed(truth.poses, 0.003))
    (notice,) = write_outputs(rough, tmp_path, polish=True)
    report = json.loads((tmp_path / "report.json").read_text())
    assert "certificate is for trajectory.txt" in notice
    assert notice in report["notices"]
    for part, poses in (("certificate", rough.poses), ("model", truth.poses)):
        written = read_trajectory(tmp_path / report[part]["trajectory"])
        np.testing.assert_allclose(written.poses, poses, atol=1e-4)
    centre = pycolmap.Reconstruction(tmp_path / "sparse/0").images[6].projection_center()
    np.testing.assert_allclose(centre, truth.poses[5, :3, 3], atol=1e-4)


def test_a_polish_that_fails_still_writes_the_result(tmp_path):
    (notice,) = write_outputs(make_reconstruction(points=4), tmp_path, polish=True)
    assert "too few points" in notice
    assert [path.name for path in tmp_path.glob("trajectory*")] == ["trajectory.txt"]


def test_a_missing_pycolmap_is_found_before_the_input_is_opened(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    assert main(["run", "no such input", "--out", str(tmp_path), "--polish"]) == 2
    assert ".[colmap]" in capsys.readouterr().err
