import csv
import os

import pytest

from simsync_training.cli import main
from support.layouts import LAYOUTS, rendered_clip


@pytest.mark.parametrize("name", [name for name in LAYOUTS if name != "colmap_text"])
def test_every_layout_trains_for_a_step_on_its_reference_poses(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.
    source, _ = LAYOUTS[name](tmp_path / "input", rendered_clip())
    options = {
        "data": {
            "train": f"[{source}]",
            "cache_dir": "matches",
            "clip_length": 3,
            "frame_steps": [1],
            "num_workers": 0,
        },
        "model": {"depth": "timm:test_resnet", "pretrained": "false", "resolution": 64},
        "trainer": {
            "default_root_dir": "runs",
            "accelerator": "cpu",
            "max_steps": 1,
            "log_every_n_steps": 1,
            "enable_progress_bar": "false",
        },
    }
    flags = [
        f"--{group}.{key}={value}" for group in options for key, value in options[group].items()
    ]
    assert not main(["fit", *flags])
    with (tmp_path / "runs/version_0/metrics.csv").open() as file:
        assert float(next(csv.DictReader(file))["train/pose_loss"]) > 0
