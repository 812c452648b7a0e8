"""Dense depth follows a rolling shutter that adjustment has found."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import torch

import simsync_torch as ss
from simsync_torch.dense.lens import Lens
from simsync_torch.geometry.camera import Camera
from simsync_torch.geometry.deviation import shutter
from simsync_torch.pipeline.densify import densify
from simsync_torch.synthetic.files import write_room

SIZE = 180, 240
TURNS = torch.from_numpy(np.random.default_rng(0).normal(0, 0.03, (8, 3))).float()


def unrolled(rays, turn):
    return rays - torch.einsum("abhw,b->ahw", shutter(rays), turn)


@pytest.mark.parametrize("distortion", [(), (0.1, -0.1)])
def test_the_lens_has_the_shutter_of_adjustment_and_projects_its_rays_back(distortion):
    plain = Lens.of([Camera(240, 180, 200, 200, 119.5, 89.5, distortion)] * 8, torch.device("cpu"))
    lens, still = replace(plain, shutter=TURNS), plain.rays(SIZE)
    rays = lens.rays(SIZE)
    torch.testing.assert_close(rays[3, :2], unrolled(still[3, :2], TURNS[3]))
    pixels = [120 * (each.project(rays) - plain.project(still)).abs() for each in (lens, plain)]
    assert pixels[0].mean() < 0.05 and pixels[0].max() < 1 and pixels[1].max() > 8


def test_a_shaken_camera_gets_more_depth_when_its_shutter_is_followed(tmp_path):
    (focal, _, cx), (_, _, cy), _ = write_room(
        tmp_path, 8, size=SIZE, step=0.06
    ).intrinsics.tolist()
    centre = torch.tensor([cx, cy])[:, None, None]
    rays = (torch.from_numpy(np.mgrid[: SIZE[0], : SIZE[1]]).flip(0) - centre) / focal
    for path, turn in zip(sorted((tmp_path / "images").iterdir()), TURNS, strict=True):
        x, y = (unrolled(rays, turn) * focal + centre).numpy()
        image = cv2.imread(str(path))
        cv2.imwrite(str(path), cv2.remap(image, x, y, cv2.INTER_CUBIC, None, cv2.BORDER_REFLECT))
    scene = ss.reconstruct(tmp_path, depth="none", dense="none")._scene

    def cover(scene):
        scene = densify(scene, "full")
        return np.mean([scene.depth_map(i) > 0 for i in scene.dense_frames])

    assert cover(scene) > max(0.65, 1.5 * cover(replace(scene, shutters=None)))
