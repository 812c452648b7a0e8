import os

import pytest
import torch
from PIL import Image

import simsync_torch as ss
from simsync_torch.depth.checkpoint import save_depth
from simsync_torch.synthetic.files import write_room
from support.runs import QUIET


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    """A room, three black frames with poses, and a small untrained network."""
    home = tmp_path_factory.mktemp("training")
    write_room(home / "room", 4, size=(120, 160))
    write_room(home / "dark", 3, size=(120, 160))
    for image in (home / "dark" / "images").iterdir():
        Image.new("RGB", (160, 120)).save(image)
    torch.manual_seed(0)
    network = ss.load_depth("timm:test_resnet", pretrained=False, resolution=64)
    save_depth(network, home / "start.ckpt")
    return home


@pytest.fixture
def command(home, tmp_path, monkeypatch):
    """Builds a command line for a small run in an empty folder. Later options win."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())  # Lightning leaves its seed there.

    def build(subcommand, *options, config=None):
        return [
            subcommand,
            *([] if config is None else [f"--config={config}"]),
            *(f"--data.{split}=[{home / 'room'}]" for split in ("train", "val", "predict")),
            f"--data.cache_dir={home / 'matches'}",
            "--data.clip_length=3",
            "--data.frame_steps=[1]",
            "--data.num_workers=0",
            f"--model.depth={home / 'start.ckpt'}",
            "--model.pretrained=true",
            "--model.resolution=null",
            "--model.position=false",
            "--trainer.default_root_dir=runs",
            "--trainer.accelerator=cpu",
            "--trainer.max_steps=2",
            "--trainer.log_every_n_steps=1",
            *QUIET,
            *options,
        ]

    return build
