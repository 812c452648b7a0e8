from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import simsync_torch as ss
from simsync_torch.plots import overview, style
from simsync_torch.plots.render import opening_view
from simsync_torch.plots.scene import draw_plan
from simsync_torch.plots.views import level_axes
from simsync_torch.surface.cloud import scene_cloud
from simsync_torch.surface.points import Cloud
from simsync_torch.synthetic.files import write_room
from support.ball import BLUE, RED, dense_scene
from support.reconstructions import disturbed, make_reconstruction, true_points


@pytest.mark.parametrize("frames", ["0:3", "0:1"], ids=["solved", "unsolved"])
def test_a_notebook_shows_the_overview_that_is_saved(tmp_path, frames):
    write_room(tmp_path / "room", 3, size=(150, 200))
    result = ss.reconstruct(tmp_path / "room", frames=frames)
    shown = result._repr_png_()
    result.save(tmp_path / "out")
    assert shown == (tmp_path / "out/overview.png").read_bytes()


def test_sky_does_not_widen_the_view_even_if_it_is_most_of_the_cloud():
    def width(points):
        axes = style.add_panel(style.new_figure("", ""), (0, 0, 0.5, 0.5), "")
        poses = disturbed(np.tile(np.eye(4), (5, 1, 1)), 0.05)
        black = np.zeros(points.shape, np.uint8)
        draw_plan(axes, poses, Cloud(points, black, 0 * points, np.ones(len(points))))
        return np.ptp(axes.get_xlim())

    scene, sky = true_points(400), 100 * true_points(600)
    assert width(np.r_[scene, sky]) == pytest.approx(width(scene))


def words(scene):
    """The overview's own lines of text, from top to bottom."""
    figure = overview._overview(scene, scene_cloud(scene))
    style.as_png(figure)
    assert all(text.get_window_extent().x1 < figure.bbox.x1 for text in figure.texts)
    return sorted(figure.texts, key=lambda text: -text.get_position()[1])


def test_the_verdict_and_its_reasons_come_first_and_the_certificate_is_a_grey_fact():
    scene = make_reconstruction()
    reasons = ["A name like $x^$ or \udcff stays text.", "A long reason goes on. " * 15]
    doubted = replace(scene.quality, trusted=torch.tensor(False), reasons=reasons)
    *lines, last = words(replace(scene, quality=doubted))
    shown = " ".join(" ".join(line.get_text().split()) for line in lines)
    assert "Not trusted" in shown
    assert r"$x^$ or \udcff" in shown
    assert shown.count("reason") == 15
    assert (last.get_text().split()[0], last.get_color()) == ("Certified", style.MUTED)
    assert "Trusted" in [line.get_text() for line in words(scene)]


@pytest.mark.filterwarnings("error")
def test_chinese_and_japanese_names_are_drawn_as_they_are():
    figure = style.new_figure(name := "办公室 写真 ひらがな", "", (6, 1))
    style.as_png(figure)  # It warns of each glyph that its fonts lack.
    assert figure.texts[0].get_text() == name


def test_the_overview_shows_the_scene_and_a_frame_beside_its_depth():
    scene = dense_scene(4)
    panels = overview._overview(scene, scene_cloud(scene)).axes
    shown = {axes.get_title("left"): axes.images[0].get_array() for axes in panels if axes.images}
    view = next(image for title, image in shown.items() if "points" in title)
    index = next(int(title.split()[1]) for title in shown if title.startswith("Frame"))
    assert view[len(view) // 2, view.shape[1] // 2].tolist() == list(RED)
    assert (view == BLUE).all(-1).mean() > 0.5
    np.testing.assert_array_equal(shown["Its depth"], scene.depth_map(index))


def test_the_opening_view_stays_on_this_side_of_the_wall_behind_the_camera():
    ahead = np.mgrid[-2:2:60j, -2:2:60j, 4:5].reshape(3, -1).T
    walls = np.r_[ahead, ahead - [0, 0, 4.5]]
    poses, fields = np.eye(4)[None], np.full((1, 2), 0.5)
    assert opening_view(poses, fields, ahead)[1].pose[2, 3] < -1
    assert -0.5 < opening_view(poses, fields, walls)[1].pose[2, 3] < 0


LINE, LEGS = [(0, 0, z) for z in range(6)], [(x, 0, z) for x in (0, 2) for z in range(3)]


@pytest.mark.parametrize(
    ("pitch", "headings", "centres"),
    [
        (0, [0] * 6, LINE),
        (20, range(0, 360, 60), LEGS),
        (90, [0, 0, 0, 0, 180, 180], LINE),
        (90, [0] * 6, LEGS),
    ],
)
def test_down_is_found_for_a_drive_a_room_and_a_drones_survey(pitch, headings, centres):
    poses = np.tile(np.eye(4), (6, 1, 1))
    angles = [(heading, -pitch) for heading in headings]
    poses[:, :3, :3] = Rotation.from_euler("YX", angles, degrees=True).as_matrix()
    poses[:, :3, 3] = centres
    assert level_axes(poses)[1] == pytest.approx([0, 1, 0], abs=1e-6)
