"""Writes `0b0c884.tar.xz`: what the release of that commit stored, and its interface.

It must import that release, in the way that `make_fixtures.py` describes. It is never made again.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import torch
from make_fixtures import compressible, interface, stopped_run, write_archive

import simsync_torch as ss
from simsync_torch.depth.timm_network import TimmDepth
from simsync_torch.pipeline import observe
from simsync_torch.synthetic.files import write_room


def main():
    assert hasattr(ss, "reconstruct") and not hasattr(ss, "dense_depth")
    torch.manual_seed(0)
    walk = write_room("room", 3, size=(96, 128), step=0.15)
    images, depth = (torch.stack(parts) for parts in zip(*(walk[n] for n in range(3)), strict=True))
    shutil.copytree(Path(ss.__file__).parents[1] / "configs", "configs")
    commands = "run", "eval", "demo", "view"
    Path("interface.json").write_text(json.dumps(interface(commands), indent=1))

    network = TimmDepth("test_resnet", pretrained=False, resolution=64, width=8, position=True)
    network.add_confidence()
    torch.nn.init.normal_(network.head.log_depth.weight, std=0.02)
    ss.save_depth(compressible(network), "depth.ckpt")
    stopped_run("depth")

    model = ss.SimSync(matcher=ss.matching.FrameMatcher(max_matches=60), adjust=True)
    out = model(images, walk.intrinsics, depth=depth[:, ::4, ::4].clone())
    torch.save(out, "out.pt")
    torch.save(model, "model.pt")
    torch.save(ss.SimSync("depth.ckpt"), "with_network.pt")

    observe.CLOUD_POINTS = 0  # The smallest cloud keeps the archive small.
    result = ss.reconstruct("room", max_matches=60, save_depth=True)
    torch.save(result, "result.pt")
    result.save("result")
    for large in ("overview.png", "points.ply"):
        Path("result", large).unlink()
    with torch.no_grad():
        found = {
            "network": ss.load_depth("depth.ckpt")(images / 255),
            "trusted": out.quality.trusted,
            "triangulation": ss.losses.triangulation_loss(out),
            "result": result.poses,
        }
    torch.save(found, "found.pt")
    write_archive("0b0c884")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
