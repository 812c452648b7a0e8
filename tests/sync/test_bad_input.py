import pytest
import torch

import simsync_torch as ss
from support.sync import small

PROBLEM = small()
P, Q, EDGES, W = PROBLEM.inputs


def put(tensor, index, value):
    changed = tensor.clone()
    changed[index] = value
    return changed


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"points_i": P.numpy()}, "points_i is a ndarray, not a tensor"),
        ({"points_i": P.long()}, "points_i has dtype"),
        ({"points_j": Q[..., :2]}, r"points_j has shape \[10, 12, 2\]"),
        ({"points_j": Q[:, :5]}, "two ends of the same matches"),
        ({"points_i": P[0], "points_j": Q[0], "weights": None}, r"must be \[E, K, 3\]"),
        ({"points_i": P[None][:0], "points_j": Q[None][:0], "weights": None}, "0 items"),
        ({"points_j": Q.to("meta")}, "points_j is on meta"),
        ({"points_j": put(Q, (2, 3, 0), torch.nan)}, r"points_j\[2, 3\] is not finite"),
        ({"points_i": put(P, (1, 0, 2), torch.inf)}, r"points_i\[1, 0\] is not finite"),
        ({"points_i": P * 1e200}, "overflow"),
        ({"weights": W[:, :3]}, "weights has shape"),
        ({"weights": put(W, (4, 1), -1)}, r"weights\[4, 1\] is negative"),
        ({"weights": put(W, (4, 1), torch.nan)}, r"weights\[4, 1\] is not finite"),
        ({"edges": EDGES.float()}, "edges is of type torch.float32"),
        ({"edges": EDGES[1:]}, "edges has shape"),
        ({"edges": [[0, 1], [2]]}, "edges is ragged"),
        ({"edges": put(EDGES, (3, 0), -1)}, r"edges\[3\].*out of range"),
        ({"edges": put(EDGES, 3, 2)}, r"edges\[3\].*to itself"),
        ({"edges": put(EDGES, (3, 1), 10**12)}, "the limit is"),
        ({"num_frames": 4}, "out of range: frames count from 0 to 3"),
        ({"num_frames": 0}, "num_frames is 0"),
        ({"num_frames": 5.5}, "num_frames is of type float"),
        ({"num_frames": torch.tensor([5, 5])}, "num_frames is"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    arguments = {"points_i": P, "points_j": Q, "edges": EDGES, "weights": W} | change
    with pytest.raises(ss.SimSyncError, match=message):
        ss.SyncLayer()(**arguments)


@pytest.mark.parametrize(
    "setting",
    [{"scale": "sim3"}, {"solver": "MOSEK"}, {"scale_weight": -1}, {"scale_weight": float("nan")}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ss.SimSyncError, match=next(iter(setting))):
        ss.SyncLayer(**setting)


def test_a_regulariser_without_free_scales_draws_a_warning():
    with pytest.warns(ss.SimSyncWarning, match='use `scale="free"`'):
        ss.SyncLayer("staged", 3.0)


@pytest.mark.parametrize(
    ("poses", "scales", "message"),
    [
        (PROBLEM.poses[:, :3], PROBLEM.scales, "poses has shape"),
        (PROBLEM.poses, PROBLEM.scales[1:], "scales has shape"),
        (PROBLEM.poses[1:], PROBLEM.scales[1:], "out of range"),
        (PROBLEM.poses * torch.nan, PROBLEM.scales, "poses holds NaN"),
        (PROBLEM.poses, -PROBLEM.scales, "scales holds"),
    ],
)
def test_bad_poses_are_named(poses, scales, message):
    with pytest.raises(ss.SimSyncError, match=message):
        ss.SyncLayer().certify(poses, scales, *PROBLEM.inputs)
