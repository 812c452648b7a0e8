import re
from pathlib import Path

import pytest
import torch
from torch import nn

from simsync_torch.cli.main import main
from simsync_torch.synthetic.files import write_room
from simsync_torch.synthetic.room import render_room

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    write_room(folder := tmp_path_factory.mktemp("room"), 4, size=(150, 200))
    rooms = [render_room(4, size=(150, 200), seed=seed) for seed in (0, 1)]
    return {
        "recording": folder,
        "images": torch.stack([room.images for room in rooms]) / 255,
        "intrinsics": rooms[0].intrinsics,
        "true_poses": torch.stack([room.poses for room in rooms]),
        "true_depth": torch.stack([room.depth for room in rooms]),
    }


def run_examples(page, clips):
    torch.manual_seed(0)
    names = clips | {"network": nn.Sequential(nn.Conv2d(3, 1, 5, stride=4), nn.Softplus())}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    return names


@pytest.mark.parametrize("page", [p for p in PAGES[1:] if examples(p)], ids=lambda page: page.name)
def test_the_manuals_examples_run(page, clips, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_examples(page, clips).keys() - clips.keys() > {"network"}


def test_the_readmes_training_step_reaches_the_network(clips):
    names = run_examples(PAGES[0], clips)
    assert names["out"].solved.all()
    assert names["network"][0].weight.grad.any()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_flag_of_run_is_in_the_manual(capsys):
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert flags <= set(re.findall(r"--[a-z-]+", (ROOT / "docs/cli.md").read_text("utf-8")))
