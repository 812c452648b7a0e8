import numpy as np
import pytest
import torch
from evo.core import metrics as evo_metrics
from evo.core.trajectory import PosePath3D
from scipy.spatial.transform import Rotation

from simsync_torch import metrics
from simsync_torch.errors import SimSyncError


def random_poses(count, seed, angle=1.0, distance=1.0):
    rng = np.random.default_rng(seed)
    poses = np.tile(np.eye(4), (count, 1, 1))
    poses[:, :3, :3] = Rotation.from_rotvec(angle * rng.normal(size=(count, 3))).as_matrix()
    poses[:, :3, 3] = distance * rng.normal(size=(count, 3))
    return torch.from_numpy(poses)


def in_another_world(poses):
    moved = random_poses(1, seed=99) @ poses
    moved[..., :3, 3] *= 0.3
    return moved


def noisy_pair(count=20, seed=0):
    truth = random_poses(count, seed)
    return in_another_world(truth @ random_poses(count, seed + 1, 0.02, 0.05)), truth


def all_errors(*arguments, **options):
    relative = metrics.rpe(*arguments, **options)
    absolute = metrics.ate(*arguments, **options), metrics.rotation_error_deg(*arguments)
    return torch.stack([absolute[0], *relative, absolute[1]], dim=-1)


def test_errors_agree_with_evo():
    poses, truth = noisy_pair()
    estimate, reference = (PosePath3D(poses_se3=list(p.numpy().copy())) for p in (poses, truth))
    estimate.align(reference, correct_scale=True)
    relation = evo_metrics.PoseRelation
    expected = []
    for metric in (
        evo_metrics.APE(relation.translation_part),
        evo_metrics.RPE(relation.translation_part),
        evo_metrics.RPE(relation.rotation_angle_deg),
    ):
        metric.process_data((reference, estimate))
        expected.append(metric.get_statistic(evo_metrics.StatisticsType.rmse))
    assert all_errors(poses, truth)[:3].tolist() == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(metrics.align(poses, truth), estimate.poses_se3, atol=1e-9)


def test_the_papers_alignment_anchors_the_first_frame_and_matches_the_median_distance():
    truth = torch.eye(4, dtype=torch.float64).repeat(5, 1, 1)
    truth[:, 0, 3] = torch.arange(5)
    poses = truth.clone()
    poses[4, 1, 3] = 0.5
    errors = metrics.position_errors(in_another_world(poses), truth, alignment="paper")
    assert errors.tolist() == pytest.approx([0, 0, 0, 0, 0.5], abs=1e-12)


def test_rotation_error_is_measured_from_the_mean_offset_even_on_a_straight_path():
    poses, truth = noisy_pair()
    poses[:, :3, 3] = truth[:, :3, 3] = torch.arange(20.0)[:, None]
    offsets = Rotation.from_matrix((truth @ poses.inverse())[:, :3, :3].numpy())
    expected = np.degrees((offsets.mean().inv() * offsets).magnitude()).mean()
    assert metrics.rotation_error_deg(poses, truth).item() == pytest.approx(expected)


@pytest.mark.parametrize("alignment", ["similarity", "paper"])
def test_frames_left_out_of_a_batch_have_no_effect(alignment):
    poses, truth = (part.view(2, 10, 4, 4) for part in noisy_pair())
    solved = torch.ones(2, 10, dtype=torch.bool)
    solved[0, [0, 4]] = False
    poses[~solved] = truth[1, 7] = torch.nan
    with torch.device("meta"), torch.autocast("cpu"):
        batched = all_errors(poses, truth, solved, alignment=alignment)
    for item, kept in enumerate([solved[0], torch.arange(10) != 7]):
        alone = all_errors(poses[item, kept], truth[item, kept], alignment=alignment)
        torch.testing.assert_close(batched[item], alone)


@pytest.mark.parametrize("alignment", ["similarity", "paper"])
@pytest.mark.parametrize("count", [1, 2, 6])
@pytest.mark.parametrize("step", [0.0, 0.1])
def test_still_straight_and_tiny_trajectories_match_themselves(alignment, count, step):
    truth = random_poses(count, seed=0)
    truth[:, :3, 3] = 1 + step * torch.arange(count, dtype=torch.float64)[:, None]
    assert all_errors(in_another_world(truth), truth, alignment=alignment).max() < 1e-9


def test_a_camera_that_never_moves_scores_the_spread_of_the_reference():
    truth = random_poses(7, seed=0)
    spread = truth[:, :3, 3].var(0, correction=0).sum().sqrt()
    torch.testing.assert_close(metrics.ate(truth[:1].expand(7, 4, 4), truth), spread)


def test_nothing_to_compare_scores_zero():
    nothing = torch.zeros(20, dtype=torch.bool)
    assert all_errors(*noisy_pair(), nothing, alignment="paper").tolist() == [0, 0, 0, 0]


def test_abs_rel_ignores_scale_holes_and_resolution():
    depth = torch.tensor([[1.0, 2.0, 3.0], [2.0, 2.0, 5.0]])
    truth = 7 * torch.tensor([[1.0, 2.0, 4.0], [2.0, torch.nan, 0.0]])
    truth = truth.repeat_interleave(2, 0).repeat_interleave(2, 1)
    errors = metrics.abs_rel(torch.stack([depth, 3 * depth, 0 * depth]), truth.expand(3, 4, 6))
    assert errors.tolist() == pytest.approx([0.25 / 4, 0.25 / 4, np.nan], nan_ok=True)


def test_bad_arguments_are_named():
    poses, truth = noisy_pair()
    with pytest.raises(SimSyncError, match="true_poses"):
        metrics.ate(poses, truth[1:])
    with pytest.raises(SimSyncError, match="solved"):
        metrics.rpe(poses, truth, torch.ones(3, dtype=torch.bool))
    with pytest.raises(SimSyncError, match="NaN"):
        metrics.ate(poses * torch.nan, truth)
    with pytest.raises(SimSyncError, match="alignment"):
        metrics.ate(poses, truth, alignment="rigid")
    with pytest.raises(SimSyncError, match="true_depth"):
        metrics.abs_rel(torch.ones(2, 4, 4), torch.ones(3, 4, 4))
