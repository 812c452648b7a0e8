import re

import numpy as np
from PIL import Image

from simsync_torch.cli.main import main
from simsync_torch.demo import training as demo


def test_the_demo_improves_unseen_frames_and_draws_them(tmp_path, monkeypatch, capsys):
    shorter = {"TEST_FRAMES": 7, "CLIPS": 2, "PRETRAINING_STEPS": 50, "FINE_TUNING_STEPS": 30}
    for name, value in shorter.items():
        monkeypatch.setattr(demo, name, value)
    # The few training frames must look at the part of the room that the test frames show.
    render = demo.render_room
    monkeypatch.setattr(
        demo,
        "render_room",
        lambda count, size, step, path_seed=None: render(
            count, size=size, step=0.31 if path_seed else step
        ),
    )
    monkeypatch.chdir(tmp_path)

    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    for error in ("Position error", "Depth error"):
        before, after, adjusted = map(
            float, re.findall(r"\d+\.\d+", re.search(f"{error}.*", printed)[0])
        )
        assert after < 0.8 * before
    assert adjusted < 0.5 * after  # Of the depth, which only the images make sharp.
    assert re.search(r"Certified optimal for that depth +yes +yes +yes", printed)
    assert re.search(r"Verdict +not trusted .*  trusted\n", printed)
    picture = np.array(Image.open(tmp_path / "outputs/demo/demo.png").convert("RGB"))
    assert len(np.unique(picture.reshape(-1, 3)[::7], axis=0)) > 100


def test_the_demo_keeps_a_picture_that_is_not_its_own(tmp_path):
    (tmp_path / "demo.png").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 2
    assert (tmp_path / "demo.png").read_text() == "mine"
