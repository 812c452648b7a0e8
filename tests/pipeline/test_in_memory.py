"""`reconstruct` on tensors, lists of files and modules."""

import json
import re

import pytest
import torch

import simsync_torch as ss
from simsync_torch.synthetic.files import write_room
from support.networks import Normalised

QUICK = {"dense": "none", "adjust": False}


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    walk = write_room(folder, 3, size=(120, 160))
    images, depth = (torch.stack(parts) for parts in zip(*(walk[n] for n in range(3)), strict=True))
    return folder, walk, images, depth


def test_images_as_tensors_arrays_and_paths_give_the_folders_poses(room):
    folder, walk, images, depth = room
    expected = ss.reconstruct(folder, **QUICK).poses
    given = {"intrinsics": walk.intrinsics.expand(3, 3, 3), "depth": depth[:, None], **QUICK}
    for frames in images / 255, list(images.permute(0, 2, 3, 1).numpy()):
        found = ss.reconstruct(frames, **given)
        torch.testing.assert_close(found.poses, expected, atol=0.02, rtol=0)
    paths = sorted((folder / "images").iterdir())
    torch.testing.assert_close(ss.reconstruct(paths, **QUICK).poses, expected)
    assert ss.reconstruct([str(paths[2]), paths[0]], **QUICK).names == [
        paths[2].name,
        paths[0].name,
    ]


def test_tensors_follow_the_choice_of_frames_and_are_saved(room, tmp_path):
    _, walk, images, depth = room
    mask = torch.ones(120, 160, dtype=torch.bool)
    mask[:, :40] = False
    given = {"intrinsics": walk.intrinsics, "frames": "1:", "masks": mask, **QUICK}
    whole, chosen = (ss.reconstruct(images, depth=maps, **given) for maps in (depth, depth[1:]))
    expected = walk.poses[1].inverse() @ walk.poses[2]
    torch.testing.assert_close(whole.poses[1].float(), expected, atol=0.02, rtol=0)
    assert torch.equal(whole.poses, chosen.poses)
    assert whole.matches.keypoints_i[whole.inliers][:, 0].min() > 39
    whole.save(tmp_path)
    assert len(list((tmp_path / "images").iterdir())) == 2
    assert json.loads((tmp_path / "report.json").read_text())["settings"]["depth"] == "<Tensor>"
    with pytest.raises(ss.SimSyncError, match="depth is for 1 frames"):
        ss.reconstruct(images, depth=depth[:1], **given)
    with pytest.raises(ss.SimSyncError, match="rows first"):
        ss.reconstruct(images, depth=depth.mT, **given)


def test_a_module_gives_the_depth_and_is_left_as_it_was(room):
    folder, _, images, _ = room
    network = Normalised()
    result = ss.reconstruct(folder, depth=network, **QUICK)
    assert network.training
    assert "NaN" not in " ".join(result.notices)
    assert network.encoder[1].num_batches_tracked == 0
    with torch.no_grad():
        expected = network.eval()(images[:1] / 255)["depth"][0, 0]
        network.head.bias += 5  # Training goes on, and the result stays.
    torch.testing.assert_close(result.depth[0], expected, atol=0.02, rtol=0)
    assert ss.reconstruct(folder, depth="support.networks:Shallow", **QUICK).solved.all()


@pytest.mark.parametrize("bias", [torch.nan, 300.0])
def test_a_module_that_has_diverged_is_named(room, bias):
    torch.nn.init.constant_((network := Normalised()).head.bias, bias)
    result = ss.reconstruct(room[0], depth=network, **QUICK)
    assert "For 3 frame(s) the depth network returned NaN" in " ".join(result.notices)


@pytest.mark.parametrize(("depth", "remedy"), [(len, "nn.Module"), (ss.SimSync(), "model.network")])
def test_what_is_not_quite_a_network_is_told_what_to_be(room, depth, remedy):
    with pytest.raises(ss.SimSyncError, match=remedy):
        ss.reconstruct(room[0], depth=depth)


def test_rows_of_intrinsics_and_a_results_own_depth_are_taken(room):
    _, walk, images, depth = room
    first = ss.reconstruct(images, intrinsics=walk.intrinsics, depth=depth, **QUICK)
    rows = walk.intrinsics[[0, 1, 0, 1], [0, 1, 2, 2]] + torch.arange(3.0)[:, None] / 4
    for given in rows, rows.tolist():
        again = ss.reconstruct(images, intrinsics=given, depth=first.depth, **QUICK)
        torch.testing.assert_close(again.intrinsics[:, 0, 0].float(), rows[:, 0])
        torch.testing.assert_close(again.poses, first.poses, atol=0.02, rtol=0)


@pytest.mark.parametrize(("frame", "scale"), [(0, "staged"), (2, "staged"), (2, "fixed")])
def test_metric_maps_in_two_units_are_not_trusted(room, frame, scale):
    _, walk, images, depth = room
    mixed = depth.clone()
    mixed[frame] *= 1000
    given = {"intrinsics": walk.intrinsics, "dense": "none", "scale": scale}
    quality = ss.reconstruct(images, depth=mixed, **given).quality
    assert not quality.trusted
    assert re.search(
        rf"metric, but the map of frame {frame} has values (1,0|9)", quality.reasons[0]
    )


def test_the_module_doubts_two_units_only_in_the_clip_that_has_them_and_only_if_metric(room):
    _, walk, images, depth = room
    clips = torch.stack([depth, depth * torch.tensor([1, 1e-3, 1])[:, None, None]])
    for kind, trusted in ("metric", [True, False]), ("relative", [True, True]):
        out = ss.SimSync(depth_kind=kind)(
            images.expand(2, -1, -1, -1, -1), walk.intrinsics, depth=clips
        )
        assert out.quality.trusted.tolist() == trusted
