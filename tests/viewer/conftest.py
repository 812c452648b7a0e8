import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from simsync_torch.datasets.opening import open_recording
from simsync_torch.export.outputs import write_outputs
from support.reconstructions import make_reconstruction

MARKUP = "<img src=x onerror=document.title=1> {1+1} **b** [a](b)"
COLOURS = [(200, 30, 30), (30, 200, 30), (30, 30, 200), (90, 90, 90), (200, 200, 30)]


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """Five plain images, of which 1 has markup in its name, 3 is unsolved and 0-2 is false."""
    root = tmp_path_factory.mktemp("viewer")
    (root / "photos").mkdir()
    for name, colour in zip(["0", f"1 {MARKUP}", "2", "3", "4"], COLOURS, strict=True):
        Image.new("RGB", (320, 240), colour).save(root / "photos" / f"{name}.png")
    recording = open_recording(root / "photos", intrinsics="300,310,158,121")
    scene = make_reconstruction(recording=recording, points=500)
    false = (scene.edges == [0, 2]).all(1)
    scene = replace(
        scene,
        solved=np.arange(5) != 3,
        reasons={3: f"lost {MARKUP}"},
        false_edges=false,
        inliers=scene.inliers & ~(false | (scene.edges == 3).any(1))[:, None],
    )
    write_outputs(scene, root / "result")
    return root, scene


@pytest.fixture
def scene(written):
    return written[1]


@pytest.fixture
def result(written, tmp_path):
    return shutil.copytree(written[0], tmp_path / "copy") / "result"


@pytest.fixture
def edit_report(result):
    def edit(change):
        report = json.loads((result / "report.json").read_text())
        change(report)
        (result / "report.json").write_text(json.dumps(report))

    return edit


@pytest.fixture
def markup():
    return MARKUP
