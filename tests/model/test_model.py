import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
import torch
from torch import nn

import simsync_torch as ss
from simsync_torch.datasets.opening import open_recording
from simsync_torch.metrics import ate
from simsync_torch.synthetic.room import render_room

pytestmark = pytest.mark.filterwarnings("ignore:.*not solved")


@pytest.fixture(scope="module")
def room():
    return render_room(4, size=(180, 240))


@pytest.fixture(scope="module")
def matches(room):
    return ss.SimSync().match(room.images)


def users_network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(3, 4, 5, stride=4), nn.Tanh(), nn.Conv2d(4, 1, 3), nn.Softplus())


def gradient(network):
    return torch.cat([parameter.grad.flatten() for parameter in network.parameters()])


def test_true_depth_gives_the_true_poses_with_a_certificate(room):
    out = ss.SimSync()(room.images, room.intrinsics, depth=room.depth)
    torch.testing.assert_close(out.poses, room.poses, atol=0.02, rtol=0)
    assert out.certificate.certified
    assert out.inliers.shape == out.matches.weights.shape


def test_relative_depth_of_any_scale_and_resolution_gives_the_same_poses(room, matches):
    units = torch.tensor([1, 1000, 0.01, 3])
    smaller = nn.functional.avg_pool2d(room.depth[:, None], 2) * units[:, None, None, None]
    out = ss.SimSync(depth_kind="relative")(room.images, room.intrinsics, matches, smaller)
    torch.testing.assert_close(out.poses, room.poses, atol=0.02, rtol=0)
    torch.testing.assert_close(out.scales * units, torch.ones(4), atol=0.01, rtol=0)


def test_inverse_depth_is_refined_unless_that_is_turned_off(room, matches):
    inverse = 1 / room.depth - torch.tensor([0.3, -0.4, 0.1, -0.2])[:, None, None]
    refined, raw = (
        ss.SimSync(depth_kind="inverse", refine=steps)(
            room.images, room.intrinsics, matches, inverse
        )
        for steps in (None, 0)
    )
    assert ate(refined.poses, room.poses) < ate(raw.poses, room.poses) / 2
    assert refined.certificate.certified


def test_a_network_knows_its_kind_which_says_nothing_of_maps_passed_in(room, matches):
    network = users_network()
    network.depth_kind = "inverse"
    with pytest.warns(ss.SimSyncWarning, match="near and far"):
        ss.SimSync(network, depth_kind="metric")
    out = ss.SimSync(network)(room.images, room.intrinsics, matches, room.depth)
    torch.testing.assert_close(out.depth, room.depth)


def test_the_farthest_depth_can_be_dropped(room, matches):
    out = ss.SimSync(drop_farthest=0.3)(room.images, room.intrinsics, matches, room.depth)
    limits = room.depth.flatten(1).quantile(0.7, dim=1)[matches.edges[:, :1]]
    assert out.solved.all()
    assert (out.points_i[..., 2] <= 1.001 * limits)[out.inliers].all()


@pytest.mark.parametrize("solver", ["lowrank", "cvxpylayers"])
def test_an_untrained_network_gets_poses_and_gradients_that_lower_the_loss(room, matches, solver):
    network = users_network()
    model = ss.SimSync(network, ss.SyncLayer(solver=solver))
    optimiser, losses = torch.optim.Adam(model.parameters(), lr=0.01), []
    for _ in range(6 if solver == "lowrank" else 2):
        optimiser.zero_grad()
        out = model(room.images, room.intrinsics, matches)
        losses.append(ss.losses.pose_loss(out, room.poses))
        losses[-1].backward()
        optimiser.step()
        assert out.solved.all()
        assert out.inliers.sum() > 0.5 * matches.weights.sum()
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("solver", ["lowrank", "cvxpylayers"])
def test_real_clips_give_gradients_in_a_users_network(data, solver):
    recording = open_recording(data / "freiburg1_xyz_train", frames="0:24:3")
    images = torch.stack([torch.tensor(recording.image(i)).permute(2, 0, 1) for i in range(8)])
    intrinsics = torch.from_numpy(recording.frames[0].camera.matrix)
    network = users_network()
    out = ss.SimSync(network, ss.SyncLayer(solver=solver))(images.unflatten(0, (2, 4)), intrinsics)
    truth = torch.from_numpy(recording.reference_poses()).unflatten(0, (2, 4))
    ss.losses.pose_loss(out, truth).backward()
    assert out.solved.all()
    assert gradient(network).isfinite().all()
    assert gradient(network).any()


def test_gradients_reach_depth_keypoints_weights_and_intrinsics(room, matches):
    parts = room.depth, room.intrinsics, matches.keypoints_i, matches.weights
    depth, intrinsics, keypoints, weights = leaves = [p.clone().requires_grad_() for p in parts]
    given = replace(matches, keypoints_i=keypoints, weights=weights)
    ss.SimSync()(room.images, intrinsics, given, depth).poses.sum().backward()
    assert all(leaf.grad.isfinite().all() and leaf.grad.any() for leaf in leaves)


def test_clips_of_unequal_length_and_blank_clips_share_a_batch(room):
    images = torch.stack([room.images, room.images, torch.zeros_like(room.images)])
    model, depth = ss.SimSync(), room.depth.expand(3, -1, -1, -1)
    out = model(images, room.intrinsics, depth=depth, num_frames=[3, 2, 3])
    alone = model(room.images[:3], room.intrinsics, depth=room.depth[:3])
    assert out.solved.sum(1).tolist() == [3, 2, 1]
    assert out.certificate.certified.tolist() == [True, True, False]
    torch.testing.assert_close(out.poses[0, :3], alone.poses, atol=1e-4, rtol=0)
    assert (out.poses[:, 3] == torch.eye(4)).all()


def test_the_network_sees_floats_in_chunks(room, matches):
    network, seen = users_network(), []
    network.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    out = ss.SimSync(network, chunk_size=3)(room.images, room.intrinsics, matches)
    assert [len(chunk) for chunk in seen] == [3, 1]
    torch.testing.assert_close(out.depth, network(room.images / 255)[:, 0])


@pytest.mark.parametrize("method", ["teaser", "gnc", "gnc-global", "none"])
def test_no_stage_makes_a_tensor_on_the_default_device(room, method):
    network = users_network()
    model = ss.SimSync(network, robust=method, refine=2, drop_farthest=0.1, depth_kind="inverse")
    with torch.device("meta"):
        out = model(room.images, room.intrinsics)
        (ss.losses.pose_loss(out, room.poses) + ss.losses.reprojection_loss(out)).backward()
    assert gradient(network).isfinite().all()
    assert gradient(network).any()


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_model_runs_in_inference_mode_and_under_autocast(room, mode):
    with mode():
        out = ss.SimSync(users_network(), refine=2)(room.images, room.intrinsics)
    assert out.poses.dtype == torch.float32
    assert out.solved.all()


def test_copies_threads_and_the_compiled_model_give_the_same_poses(room, matches):
    model = ss.SimSync(users_network())
    expected = model(room.images, room.intrinsics, matches).poses
    twins = copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model, model
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda twin: twin(room.images, room.intrinsics), twins))
    results.append(torch.compile(model, backend="aot_eager")(room.images, room.intrinsics))
    for out in results:
        torch.testing.assert_close(out.poses, expected, atol=1e-4, rtol=0)
    results[-1].poses.sum().backward()
    assert gradient(model).any()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_the_model_trains_on_cuda(room):
    model = ss.SimSync(users_network(), refine=2).cuda()
    with torch.autocast("cuda"):
        out = model(room.images.cuda(), room.intrinsics)
    ss.losses.pose_loss(out, room.poses.cuda()).backward()
    assert out.poses.is_cuda
    assert gradient(model).isfinite().all()


def test_bad_arguments_are_named(room, matches):
    good = {"images": room.images, "intrinsics": room.intrinsics, "matches": matches}
    for change, message in [
        ({"depth": None}, "There is no depth"),
        ({"depth": room.depth[:2]}, "depth has shape"),
        ({"images": room.images.permute(0, 2, 3, 1)}, "channels first"),
        ({"intrinsics": None}, "intrinsics is missing"),
        ({"intrinsics": room.intrinsics.T}, "transpose"),
        ({"intrinsics": room.intrinsics.expand(3, 3, 3)}, "does not broadcast"),
        ({"matches": vars(matches)}, "matches is a dict"),
        ({"matches": ss.Matches.stack([matches])}, "batches differ"),
        ({"matches": replace(matches, edges=matches.edges + 1)}, "out of range"),
        ({"matches": replace(matches, weights=-matches.weights)}, "negative"),
        ({"matches": replace(matches, keypoints_j=matches.keypoints_j[1:])}, "must have shape"),
    ]:
        with pytest.raises(ss.SimSyncError, match=message):
            ss.SimSync()(**good | {"depth": room.depth} | change)
    with pytest.raises(ss.SimSyncError, match="network's output has shape"):
        ss.SimSync(nn.Identity())(**good)


@pytest.mark.parametrize(
    "setting",
    [{"layer": "free"}, {"robust": "ransac"}, {"refine": -1}, {"drop_farthest": 1}, {"depth": 3}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ss.SimSyncError, match=next(iter(setting))):
        ss.SimSync(**setting)


def test_heavy_packages_load_only_when_used():
    code = "import sys; from simsync_torch import *; SimSync(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "torch" in loaded
    assert not {"cvxpy", "timm", "transformers", "lightning", "matplotlib"} & set(loaded)
