import io
import itertools

import numpy as np
import pytest
import torch

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.conventions import (
    CONVENTIONS,
    Convention,
    better_conventions,
    float32_rounding,
    reference_doubts,
)
from simsync_torch.geometry.transforms import rigid
from support.rotations import exp_rotation

WORLD = rigid(exp_rotation(torch.tensor([0.3, 1.0, 2.0]).double()), torch.tensor([1.0, 2, 3]))
UTM = torch.tensor([451_234.567, 5_412_345.678, 312.3], dtype=torch.float64)


def motions(count, turn, step, forward=0.0, seed=0):
    noise = torch.from_numpy(np.random.default_rng(seed).normal(size=(count, 6)))
    steps = step * noise[:, 3:] + torch.tensor([0, 0, forward])
    return rigid(exp_rotation(turn * noise[:, :3]), steps)


def chain(steps):
    return torch.stack(list(itertools.accumulate(steps, torch.matmul)))


def walk(count=12, seed=0):
    return chain(motions(count, 0.1, 0.2, seed=seed))


def moved(poses, offset):
    return rigid(poses[:, :3, :3], poses[:, :3, 3] + offset)


@pytest.mark.parametrize(
    ("name", "store"),
    [
        (None, lambda poses: poses),
        ("world-to-camera", np.linalg.inv),
        ("Blender", lambda poses: poses @ np.diag([1.0, -1, -1, 1])),
        ("forward-right-down", lambda poses: poses[:, :, [2, 0, 1, 3]]),
        ("flu", lambda poses: poses[:, :, [2, 0, 1, 3]] * [1, -1, -1, 1]),
        ("opengl, world_to_camera", lambda poses: np.linalg.inv(poses * [1, -1, -1, 1])),
    ],
)
def test_a_named_convention_is_converted_to_ours(name, store):
    stored = torch.from_numpy(store(walk().numpy()))
    torch.testing.assert_close(Convention.parse(name).convert(stored), walk())


def test_transposed_rotations_keep_their_positions():
    stored = rigid(walk()[:, :3, :3].mT, walk()[:, :3, 3])
    torch.testing.assert_close(Convention.parse("transposed").convert(stored), walk())


@pytest.mark.parametrize("name", ["upside-down", "right-up-forward", "opengl,frd", 3])
def test_an_unknown_or_contradictory_name_is_refused(name):
    with pytest.raises(SimSyncError, match=r"^truth_convention is .* right-handed"):
        Convention.parse(name)


def test_each_of_the_96_conventions_is_found_and_its_name_silences_the_doubt():
    estimate = chain(motions(12, 0.1, 0.2) @ motions(12, 0.01, 0.02, seed=1))
    estimate[:, :3, 3] *= 7
    assert len(set(map(str, CONVENTIONS))) == 96
    for convention in CONVENTIONS[1:]:
        stored = convention.store(WORLD @ walk())
        assert better_conventions(estimate, stored) == [convention]
        assert not reference_doubts(estimate, stored, stated=Convention.parse(str(convention)))


def test_a_wrongly_stated_convention_is_named_too():
    (doubt,) = reference_doubts(walk(), WORLD @ walk(), stated=Convention.parse("opengl"))
    assert "read as opengl" in doubt
    assert "`truth_convention=camera-to-world`" in doubt


def test_rough_clips_are_pooled_and_frames_without_a_pose_are_skipped():
    steps = [motions(4, 0.1, 0.2, seed=seed) for seed in range(12)]
    rough = [chain(s @ motions(4, 0.05, 0.1, seed=99 + i)) for i, s in enumerate(steps)]
    estimate, truth = torch.stack(rough), WORLD @ torch.stack(list(map(chain, steps)))
    solved = torch.ones(12, 4, dtype=torch.bool)
    solved[::3, 1], estimate[::3, 1], truth[1, 2] = False, 5.0, torch.nan
    body = Convention.parse("frd")
    assert better_conventions(estimate.float(), body.store(truth), solved) == [body]
    assert not better_conventions(estimate.float(), truth, solved)
    assert not better_conventions(estimate[2], body.store(truth[2]))


def test_a_straight_drive_names_the_commonest_convention_and_admits_to_others():
    drive = chain(motions(20, 0, 0, forward=1))
    (doubt,) = reference_doubts(drive, drive.inverse())
    assert "`truth_convention=world-to-camera`" in doubt
    assert "too simple" in doubt


@pytest.mark.parametrize(
    ("turn", "step", "forward"),
    [(0.1, 0.2, 0), (0, 0, 1), (0.002, 0.01, 1), (0, 0, 0), (1e-4, 1e-4, 0), (0.1, 0, 0)],
    ids=["walk", "rails", "drive", "still", "trembling", "tripod"],
)
def test_an_estimate_that_is_merely_inaccurate_raises_no_doubt(turn, step, forward):
    for seed, (count, error) in enumerate(itertools.product((2, 5, 30), (0, 0.01, 0.1, 1, 3) * 3)):
        steps = motions(count, turn, step, forward, seed)
        estimate = chain(steps @ motions(count, 0.1 * error, 0.3 * error, seed=1000 + seed))
        assert not reference_doubts(estimate, WORLD @ chain(steps))


@pytest.mark.parametrize("form", ["%.18e", "%.6f", "%s"])
def test_utm_coordinates_that_went_through_float32_are_noticed_in_any_print(form):
    poses = moved(walk(), UTM).reshape(-1, 16).numpy()
    for values, spacing in ((poses.astype(np.float32), 0.5), (poses, None)):
        text = io.StringIO()
        np.savetxt(text, values, form)
        stored = np.loadtxt(text.getvalue().splitlines()).reshape(-1, 4, 4)
        assert float32_rounding(torch.from_numpy(stored)) == spacing


def test_float32_is_doubted_only_where_it_hides_the_motion():
    still, flight = torch.eye(4).repeat(5, 1, 1), chain(motions(9, 0, 0, forward=50))
    assert float32_rounding(moved(walk(), 500).float()) is None
    assert float32_rounding(moved(still, 500)) is None
    assert float32_rounding(moved(flight, UTM).float()) is None
    assert "float32" in reference_doubts(walk(), moved(walk(), 100 * UTM).float())[0]
