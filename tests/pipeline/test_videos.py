"""Videos as people film them: long, round a loop, with a cut, or of a thing that turns."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch

import simsync_torch as ss
from benchmarks.trust.clips import rendered_clip
from simsync_torch import metrics
from simsync_torch.matching.effort import can_be_tracked
from simsync_torch.synthetic.room import render_room

OPTIONS = {"depth": "none", "dense": "none"}


@pytest.fixture(scope="module")
def lap():
    return render_room(104, size=(180, 240), step=0.085)


def test_a_long_video_is_tracked_and_closes_its_loop(lap):
    assert can_be_tracked(lambda index: (lap.images[index], None), 104)
    result = ss.reconstruct(lap.images, intrinsics=lap.intrinsics, **OPTIONS)
    assert result.solved.all() and result.quality.trusted
    assert metrics.ate(result.poses, lap.poses.double()) < 0.01
    scene = result._scene
    assert (scene.inliers.any(1) & (np.ptp(scene.edges, axis=1) > 80)).sum() >= 20


def test_many_photos_in_no_order_are_not_tracked(lap):
    assert not can_be_tracked(lambda index: (lap.images[37 * index % 104], None), 104)


def test_a_cut_is_named_with_the_frames_of_each_part():
    first, second = (render_room(6, seed=seed, step=0.15) for seed in (0, 1))
    images = torch.cat([first.images, 255 - second.images])
    result = ss.reconstruct(images, intrinsics=first.intrinsics, **OPTIONS)
    said = " ".join(result.quality.reasons)
    assert "cut" in said and "`frames=0:6`, `frames=6:12`" in said and "depth maps" not in said


def test_an_object_that_turns_before_a_still_camera_is_solved_for(tmp_path):
    clip, wall = rendered_clip(1, frames=8, step=0.1), rendered_clip(2, frames=1).images[0]
    inside = cv2.ellipse(np.zeros((240, 320), np.uint8), (160, 120), (115, 86), 0, 0, 360, 1, -1)
    clip = replace(clip, images=[np.where(inside[..., None], each, wall) for each in clip.images])
    result = ss.reconstruct(clip.write(tmp_path), **OPTIONS)
    assert result.quality.trusted and "one object turns" in " ".join(result._scene.notices)
    assert metrics.ate(result.poses, torch.from_numpy(clip.poses)) < 0.01
