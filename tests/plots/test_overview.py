import numpy as np
import pytest

import simsync_torch as ss
from simsync_torch.plots import style, views
from simsync_torch.synthetic.files import write_room
from support.reconstructions import disturbed, true_points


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
        views.draw_scene(axes, poses, points, np.zeros(points.shape, np.uint8), 0 * points)
        return np.ptp(axes.get_xlim())

    scene, sky = true_points(400), 100 * true_points(600)
    assert width(np.r_[scene, sky]) == pytest.approx(width(scene))
