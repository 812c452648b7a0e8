import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from evo import main_ape
from evo.core.metrics import PoseRelation
from evo.core.sync import associate_trajectories
from evo.tools.file_interface import read_tum_trajectory_file
from PIL import Image

from simsync_torch.cli.main import main
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.export.outputs import write_outputs
from simsync_torch.io.formats.trajectory import write_trajectory
from simsync_torch.pipeline.evaluate import evaluate
from support.reconstructions import disturbed, make_reconstruction

TRUTH = disturbed(np.tile(np.eye(4), (20, 1, 1)), 0.1)
TIMES = 10 + (np.arange(20) - 3) / 2


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Frames 3, 5, ... 17 of twenty, exact but for one that is unsolved."""
    reconstruction = make_reconstruction(8, poses=np.linalg.inv(TRUTH[3]) @ TRUTH[3:18:2])
    reconstruction = replace(
        reconstruction,
        frames=[replace(f, index=3 + 2 * i) for i, f in enumerate(reconstruction.frames)],
        input_count=20,
        solved=np.arange(8) != 2,
        reasons={2: "no matches"},
    )
    out = tmp_path_factory.mktemp("result")
    write_outputs(reconstruction, out)
    return out


@pytest.mark.parametrize("rows", [slice(None), slice(5, 19, 2), slice(9, 18, 2)])
def test_ate_agrees_with_evo_whichever_trajectory_is_longer(result, tmp_path, rows):
    times = TIMES + np.where(np.arange(20) == 11, 0.02, 0.004)
    write_trajectory(tmp_path / "truth.txt", times[rows], disturbed(TRUTH, 0.02, seed=5)[rows])
    paths = tmp_path / "truth.txt", result / "trajectory.txt"
    pair = associate_trajectories(*map(read_tum_trajectory_file, paths))
    expected = main_ape.ape(*pair, PoseRelation.translation_part, align=True, correct_scale=True)
    scores = evaluate(result, paths[0]).scores["trajectory.txt"]
    assert scores.compared == pair[0].num_poses
    assert scores.ate == pytest.approx(expected.stats["rmse"])


@pytest.mark.parametrize("columns", [12, 16])
def test_poses_without_times_are_paired_by_their_place_in_the_input(result, tmp_path, columns):
    np.savetxt(tmp_path / "poses.txt", TRUTH.reshape(20, 16)[:, :columns])
    scores = evaluate(result, tmp_path / "poses.txt").scores["trajectory.txt"]
    assert scores.compared == 7
    assert max(scores.ate, scores.rpe_rotation_deg, scores.mean_rotation_error_deg) < 1e-6


@pytest.mark.parametrize("count", [8, 19])
def test_a_wrong_number_of_poses_is_refused(result, tmp_path, count):
    np.savetxt(tmp_path / "poses.txt", TRUTH[:count].reshape(-1, 16))
    with pytest.raises(SimSyncError, match=f"{count} poses .* 20 frames"):
        evaluate(result, tmp_path / "poses.txt")


def test_another_clock_is_named_and_the_tolerance_can_be_raised(result, tmp_path):
    write_trajectory(tmp_path / "truth.txt", TIMES + 0.1, TRUTH)
    with pytest.raises(SimSyncError, match="`max_time_difference"):
        evaluate(result, tmp_path / "truth.txt")
    scores = evaluate(result, tmp_path / "truth.txt", max_time_difference=0.2).scores
    assert scores["trajectory.txt"].ate < 1e-6


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "damaged"),
        ('{"format_version": 1}', "does not list"),
        ('{"format_version": 2}', "Upgrade"),
    ],
)
def test_a_report_that_cannot_be_used_is_named(result, tmp_path, text, cause):
    shutil.copy(result / "trajectory.txt", tmp_path)
    (tmp_path / "report.json").write_text(text)
    np.savetxt(tmp_path / "poses.txt", TRUTH.reshape(-1, 16))
    with pytest.raises(SimSyncError, match=cause):
        evaluate(tmp_path, tmp_path / "poses.txt")


def test_the_command_scores_both_trajectories_and_adds_its_files(result, tmp_path, capsys):
    out = shutil.copytree(result, tmp_path / "[red] $x^$")
    write_trajectory(out / "trajectory_polished.txt", TIMES, disturbed(TRUTH, 0.02, seed=5))
    write_trajectory(tmp_path / "truth.txt", TIMES, TRUTH)
    assert main(["eval", str(out), "--truth", str(tmp_path / "truth.txt")]) == 0
    scores, printed = json.loads((out / "eval.json").read_text()), capsys.readouterr().out
    assert scores["ate"] < 1e-6 < 0.01 < scores["polished"]["ate"]
    assert f"{scores['polished']['ate']:.6f}" in printed
    assert "[red] $x^$" in printed
    with Image.open(out / "eval.png") as picture:
        assert np.asarray(picture).std() > 5
    assert (out / "trajectory.txt").exists()


def test_a_folder_without_a_result_exits_2(tmp_path):
    assert main(["eval", str(tmp_path), "--truth", "poses.txt"]) == 2


@pytest.mark.parametrize(
    ("name", "stored"),
    [("world-to-camera", np.linalg.inv(TRUTH)), ("forward-right-down", TRUTH[..., [2, 0, 1, 3]])],
)
def test_another_convention_is_named_and_its_flag_applies_it(
    result, tmp_path, capsys, name, stored
):
    out = shutil.copytree(result, tmp_path / "out")
    np.savetxt(tmp_path / "poses.txt", stored.reshape(-1, 16))
    command = ["eval", str(out), "--truth", str(tmp_path / "poses.txt")]
    assert main(command) == 0
    assert f"--truth-convention {name}." in capsys.readouterr().err
    assert name in json.loads((out / "eval.json").read_text())["warnings"][0]

    assert main([*command, "--truth-convention", name]) == 0
    assert not capsys.readouterr().err
    scores = json.loads((out / "eval.json").read_text())
    assert max(scores["ate"], scores["rpe_translation"], scores["rpe_rotation_deg"]) < 1e-6


def test_a_reference_that_was_rounded_far_from_the_origin_is_named(result, tmp_path):
    far = TRUTH.copy()
    far[:, :3, 3] += 451_234.5, 5_412_345.6, 312.3
    np.savetxt(tmp_path / "poses.txt", far.astype(np.float32).reshape(-1, 16))
    with pytest.warns(SimSyncWarning, match="float32.* steps of 0.5"):
        evaluate(result, tmp_path / "poses.txt")
