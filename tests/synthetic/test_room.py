import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from simsync_torch.errors import SimSyncError
from simsync_torch.synthetic.files import write_room
from simsync_torch.synthetic.room import RoomWalk, render_room


def transfer(room, pixels, source, target):
    """Carry [M, 2] pixels from one frame to another by the room's depth and poses."""
    matrix = room.intrinsics.double().numpy()
    z = room.depth[source].numpy()[
        pixels[:, 1].round().astype(int), pixels[:, 0].round().astype(int)
    ]
    points = np.linalg.solve(matrix, np.c_[pixels, np.ones(len(pixels))].T) * z
    motion = (room.poses[target].inverse() @ room.poses[source]).double().numpy()
    seen = matrix @ (motion[:3, :3] @ points + motion[:3, 3:])
    return (seen[:2] / seen[2]).T, seen[2]


def test_depth_and_poses_agree_between_views():
    room = render_room(4, size=(120, 160), seed=1)
    pixels = np.mgrid[40:120, 30:90].reshape(2, -1).T.astype(float)
    moved, z = transfer(room, pixels, 0, 3)
    # Inverse depth is linear across a plane, so interpolating it is exact.
    x, y = moved.T.astype(np.float32)[..., None]
    inverse = cv2.remap(1 / room.depth[3].numpy(), x, y, cv2.INTER_LINEAR)[:, 0]
    assert np.median(np.abs(inverse * z - 1)) < 2e-4
    assert room.depth.min() > 0.3
    assert room.depth.max() < 8
    assert torch.equal(room.poses[0], torch.eye(4))


@pytest.mark.parametrize("seed", [0, 2])
def test_sift_matches_small_frames_where_the_geometry_says(seed):
    room = render_room(3, size=(120, 160), seed=seed)
    (keypoints, descriptors), (others, other_descriptors) = (
        cv2.SIFT_create().detectAndCompute(image.permute(1, 2, 0).numpy().copy(), None)
        for image in room.images[::2]
    )
    pairs = cv2.BFMatcher().knnMatch(descriptors, other_descriptors, k=2)
    kept = [best for best, second in pairs if best.distance < 0.8 * second.distance]
    expected, _ = transfer(room, np.array([keypoints[m.queryIdx].pt for m in kept]), 0, 2)
    errors = np.linalg.norm(expected - [others[m.trainIdx].pt for m in kept], axis=-1)
    assert (errors < 1).sum() > 80
    assert (errors < 1).mean() > 0.8


def test_a_long_walk_keeps_its_step_and_closes_loops():
    centres = RoomWalk(2000, step=0.1).poses[:, :3, 3]
    steps = centres.diff(dim=0).norm(dim=-1)
    torch.testing.assert_close(steps, torch.full_like(steps, 0.1), rtol=0.01, atol=0)
    assert torch.cdist(centres[:100], centres[200:]).amin(1).max() < 0.15


def test_a_seed_fixes_the_frames_however_many_are_rendered():
    size = (30, 40)
    short, long = render_room(2, size=size), render_room(5, size=size)
    assert torch.equal(short.images, long.images[:2])
    assert not torch.equal(short.images, render_room(2, size=size, seed=1).images)
    assert not torch.equal(short.poses, render_room(2, size=size, path_seed=1).poses)


def test_a_written_room_holds_what_was_rendered(tmp_path):
    write_room(tmp_path, 2, size=(30, 40))
    room = render_room(2, size=(30, 40))
    image, depth = (np.array(Image.open(tmp_path / f"{d}/000001.png")) for d in ("images", "depth"))
    np.testing.assert_array_equal(image, room.images[1].permute(1, 2, 0))
    np.testing.assert_allclose(depth / 1000, room.depth[1], atol=6e-4)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "poses.txt").reshape(2, 4, 4), room.poses)


def test_an_empty_walk_is_refused():
    with pytest.raises(SimSyncError, match="num_frames=0"):
        render_room(0)
