import errno

import numpy as np
import pytest
import trimesh
from plyfile import PlyData
from scipy.spatial import KDTree

from simsync_torch.export import outputs, surfaces
from simsync_torch.export.outputs import write_outputs
from simsync_torch.plots import overview
from simsync_torch.surface import mesh
from simsync_torch.surface.cloud import fused_cloud
from simsync_torch.surface.views import DepthViews, Viewpoint, surface_map
from simsync_torch.surface.volume import BLOCK, Volume
from support.ball import BLUE, CAMERA, RED, WALL, dense_scene, distance_to_surface


@pytest.fixture(autouse=True)
def _without_picture(monkeypatch):
    monkeypatch.setattr(overview, "draw_overview", lambda *_: None)


def mesh_of(scene):
    views = DepthViews(scene, scene.poses)
    return mesh.build_mesh(views, fused_cloud(views))


def test_the_saved_mesh_lies_on_the_surfaces_and_faces_the_cameras(tmp_path):
    write_outputs(dense_scene(), tmp_path, mesh=True)
    saved = PlyData.read(tmp_path / "mesh.ply")
    points = np.transpose([saved["vertex"][axis] for axis in "xyz"])
    colours = np.transpose([saved["vertex"][channel] for channel in ("red", "green", "blue")])
    on_wall = points[:, 2] > WALL - 0.2
    assert np.quantile(distance_to_surface(points), 0.95) < 0.02
    assert (colours == np.where(on_wall[:, None], BLUE, RED)).all(1).mean() > 0.99
    faces = np.stack(saved["face"]["vertex_indices"])
    wall = trimesh.Trimesh(points, faces[on_wall[faces].all(1)])
    assert wall.area > 4.2 * 3.2  # What one camera sees of it.
    assert (wall.face_normals[:, 2] < -0.9).mean() > 0.99


def test_a_sphere_across_many_chunks_is_closed_and_has_its_volume():
    directions = np.random.default_rng(0).normal(size=(40_000, 3))
    volume = Volume(2 * directions / np.linalg.norm(directions, axis=1, keepdims=True), 0.1)
    voxels = BLOCK * volume.blocks[:, None] + np.indices((BLOCK,) * 3).reshape(3, -1).T
    volume._sums[:], volume._weights[:] = np.linalg.norm(voxels, axis=-1) - 20, 1
    sphere = trimesh.Trimesh(*mesh.zero_level(volume), process=False)
    assert sphere.is_watertight
    assert sphere.volume == pytest.approx(4 / 3 * np.pi * 2**3, rel=0.01)


def test_a_road_that_is_seen_at_a_grazing_angle_has_no_holes():
    slopes = (np.arange(CAMERA.height, dtype=np.float32)[:, None] - CAMERA.cy) / CAMERA.fy
    depth = np.where(slopes > 0.05, 1.03 / slopes.clip(0.05), 0) * np.ones(CAMERA.width, "f4")
    road = np.mgrid[-1:1:0.05, 1.03:1.04, 5:9:0.05].reshape(3, -1).T
    volume = Volume(road, 0.1)
    volume.integrate(Viewpoint(CAMERA, np.eye(4), road), surface_map(depth, CAMERA))
    assert KDTree(mesh.zero_level(volume)[0]).query(road)[0].max() < 0.1


def test_the_noise_of_many_maps_averages_out():
    rng = np.random.default_rng(0)
    scene = dense_scene(spoil=lambda _, __, depth: depth * rng.normal(1, 0.01, depth.shape))
    found = mesh_of(scene)
    x, y, z = trimesh.Trimesh(found.vertices, found.faces).triangles_center.T
    seen_by_all = (z > WALL - 0.2) & (abs(x) < 1.2) & (abs(y) < 1.2)
    assert np.sqrt(np.mean((z[seen_by_all] - WALL) ** 2)) < 0.025  # A map has 0.04.


def test_a_large_scene_gets_a_coarser_mesh(monkeypatch):
    monkeypatch.setattr(mesh, "MOST_BLOCKS", 100)
    assert 1000 < len(mesh_of(dense_scene()).faces) < 4000


def test_without_confirmed_depth_a_notice_takes_the_meshs_place(tmp_path):
    notices = write_outputs(dense_scene(spoil=lambda _, __, z: 0 * z), tmp_path, mesh=True)
    assert "No mesh.ply was written" in notices[0]
    assert not (tmp_path / "mesh.ply").exists()


@pytest.mark.parametrize(("step", "least"), [("fused_cloud", 50), ("build_mesh", 15_000)])
def test_a_failure_costs_neither_the_poses_nor_what_came_before(tmp_path, monkeypatch, step, least):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(surfaces, step, fail)
    assert "given up (MemoryError" in write_outputs(dense_scene(), tmp_path, mesh=True)[0]
    assert len(np.loadtxt(tmp_path / "trajectory.txt")) == 8
    assert PlyData.read(tmp_path / "points.ply")["vertex"].count > least


def test_a_disk_with_room_only_for_the_poses_gets_those(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(outputs, "save_depth_maps", full)
    assert "disk is full" in write_outputs(dense_scene(), tmp_path, mesh=True, save_depth=True)[0]
    assert len(np.loadtxt(tmp_path / "trajectory.txt")) == 8
    assert not (tmp_path / "mesh.ply").exists()
