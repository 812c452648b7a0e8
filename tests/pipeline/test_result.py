"""What `reconstruct` returns: its tensors, moving it, and storing it."""

import copy
import io
import pickle
import subprocess
import sys

import pytest
import torch
from plyfile import PlyData

import simsync_torch as ss
from simsync_torch.synthetic.files import write_room

TENSORS = "poses", "intrinsics", "timestamps", "distortion", "points", "colours", "inliers"
CLOCK = 1305031102.175304


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    walk = write_room(folder, 3, size=(120, 160))
    for kind in "images", "depth":
        for n, path in enumerate(sorted((folder / kind).iterdir())):
            path.rename(path.with_stem(f"{CLOCK + n / 30:.6f}"))
    return ss.reconstruct(folder, intrinsics="128,128,79.5,59.5,0.001,0,0.0002,0"), walk


def test_the_cloud_is_that_of_points_ply(found, tmp_path):
    found[0].save(tmp_path)
    vertices = PlyData.read(tmp_path / "points.ply")["vertex"]
    x, red = (torch.from_numpy(vertices[name].astype(float)) for name in ("x", "red"))
    assert len(x) > 1000
    torch.testing.assert_close(found[0].points[:, 0].double(), x, atol=1e-5, rtol=0)
    torch.testing.assert_close(found[0].colours[:, 0].double(), red / 255, atol=1e-6, rtol=0)


def test_times_and_lenses_are_the_inputs(found):
    result = found[0].to(torch.float32)
    assert result.timestamps.tolist() == pytest.approx([CLOCK + n / 30 for n in range(3)], abs=2e-6)
    assert result.distortion[2].tolist() == pytest.approx([0.001, 0, 0.0002, 0, 0, 0, 0, 0])
    assert not result.fisheye.any()


def test_its_matches_give_a_model_the_true_poses(found):
    result, walk = found
    images, depth = (torch.stack(parts) for parts in zip(*(walk[n] for n in range(3)), strict=True))
    assert (result.matches.weights[result.inliers] == 1).all()
    out = ss.SimSync()(images, walk.intrinsics, result.matches, depth)
    torch.testing.assert_close(out.poses, walk.poses, atol=0.03, rtol=0)


def test_to_moves_all_tensors_whether_read_before_or_after_and_leaves_the_original(found):
    result = found[0]
    assert len(result.points)
    moved = result.to("meta", torch.float16)
    tensors = [getattr(moved, name) for name in TENSORS]
    tensors += [moved.matches.edges, moved.quality.trusted, moved.depth[1], *moved.depth[1:]]
    assert {tensor.device.type for tensor in tensors} == {"meta"}
    assert moved.poses.dtype == moved.points.dtype == moved.depth[0].dtype == torch.float16
    assert (result.poses.device.type, result.poses.dtype) == ("cpu", torch.float64)


def test_torch_load_opens_it_as_it_comes_in_a_new_process(found, tmp_path):
    result = found[0]
    torch.save(result, tmp_path / "result.pt")
    program = "import simsync_torch, torch; torch.save(torch.load('result.pt'), 'again.pt')"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    loaded = torch.load(tmp_path / "again.pt")
    for name in TENSORS:
        assert torch.equal(getattr(loaded, name), getattr(result, name)), name
    assert torch.equal(loaded.matches.keypoints_j, result.matches.keypoints_j)
    assert all(map(torch.equal, loaded.depth, result.depth))
    assert (len(loaded.depth), loaded.names) == (3, result.names)
    assert loaded.quality.trusted == result.quality.trusted
    with pytest.raises(ss.SimSyncError, match="weights_only=False"):
        loaded.save(tmp_path / "out")


def test_a_copy_that_may_run_code_still_holds_the_recording(found):
    torch.save(found[0], file := io.BytesIO())
    stored = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for twin in stored, pickle.loads(pickle.dumps(found[0])), copy.deepcopy(found[0]):
        assert twin._scene.recording.image(2).shape == (120, 160, 3)
