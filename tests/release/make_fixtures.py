"""Writes `0.1.0.tar.xz`: what release 0.1.0 stored, and the interface that it offered.

It must import that release (commit fb79504), with its `training/` as `simsync_training`, and
transformers 5.4, whose names for weights later versions changed:

    PYTHONPATH=RELEASE:FOLDER_WITH_THAT_LINK python tests/release/make_fixtures.py

A later release adds an archive of its own. This one is never made again.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import runpy
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import torch
import transformers

import simsync_torch as ss
from simsync_torch.cli.main import main as simsync
from simsync_torch.depth.timm_network import TimmDepth
from simsync_training.cli import main as simsync_train

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent))
from support.callbacks import Stopped  # noqa: E402

MODULES = ["simsync_torch", "simsync_training"]
MODULES += [f"simsync_torch.{name}" for name in ("losses", "matching", "robust")]


def compressible(module):
    """Repeat a few random values through each large tensor."""
    for weight in module.parameters():
        if weight.numel() > 61:
            weight.data = weight.data.flatten()[torch.arange(weight.numel()) % 61].view_as(weight)
    return module


def networks():
    network = TimmDepth("test_resnet", pretrained=False, resolution=64, width=8)
    torch.nn.init.normal_(network.head.log_depth.weight, std=0.02)
    torch.nn.init.constant_(network.head.merge[0][1].bias, 0.1)
    ss.save_depth(compressible(network), "depth.ckpt")

    backbone = transformers.Dinov2Config(
        hidden_size=8,
        num_hidden_layers=4,
        num_attention_heads=2,
        image_size=56,
        out_indices=[1, 2, 3, 4],
        reshape_hidden_states=False,
    )
    config = transformers.DepthAnythingConfig(
        backbone_config=backbone,
        reassemble_hidden_size=8,
        neck_hidden_sizes=[2] * 4,
        fusion_hidden_size=2,
        head_hidden_size=4,
        initializer_range=0.3,
    )
    model = transformers.DepthAnythingForDepthEstimation(config)
    torch.nn.init.constant_(model.head.conv3.bias, 3)
    compressible(model).save_pretrained("hf")
    size = {"height": 56, "width": 56}
    transformers.DPTImageProcessor(size=size, ensure_multiple_of=14).save_pretrained("hf")
    ss.save_depth(ss.load_depth("hf:hf"), "hf.ckpt")
    shutil.rmtree("hf")


def stopped_run(name):
    """A run of three steps that is killed in its third."""
    fit = [
        "fit",
        f"--model.depth={name}.ckpt",
        "--model.anchor_weight=3",
        "--model.refine=0",
        "--model.robust=none",
        "--data.train=[room]",
        "--data.clip_length=3",
        "--data.cache_dir=null",
        "--trainer.max_steps=3",
        "--trainer.accelerator=cpu",
        "--trainer.log_every_n_steps=1",
        "--trainer.enable_progress_bar=false",
        "--trainer.enable_model_summary=false",
        f"--trainer.default_root_dir=runs/{name}",
        "--checkpoint.every_n_train_steps=2",
    ]
    with contextlib.suppress(Stopped):
        simsync_train(
            [*fit, "--trainer.callbacks=support.callbacks.StopAt", "--trainer.callbacks.step=2"]
        )
    for events in Path("runs").rglob("events.*"):
        events.unlink()  # Their names hold the host's.


def parameters(function):
    return [
        [p.name, p.kind.name, repr(p.default) if p.default is not p.empty else None]
        for p in inspect.signature(function).parameters.values()
    ]


def interface(commands=("run", "eval", "demo")):
    """Each public signature, and each command's flags."""
    signatures = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}:{name}", getattr(module, name)
            if inspect.isfunction(value):
                signatures[path] = parameters(value)
            elif inspect.isclass(value) and not issubclass(value, Exception):
                if not getattr(value, "_is_protocol", False):
                    signatures[path] = parameters(value)
                for method in ("forward", "match", "detect", "link", "certify", "stack"):
                    if method in vars(value):
                        signatures[f"{path}.{method}"] = parameters(getattr(value, method))
    flags = {}
    for command in commands:
        with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()) as text:
            simsync([command, "--help"])
        flags[command] = sorted(set(re.findall(r"--[a-z-]+", text.getvalue())))
    return {"signatures": signatures, "flags": flags}


def anonymous(entry):
    entry.uid = entry.gid = entry.mtime = 0
    entry.uname = entry.gname = ""
    return entry


def write_archive(name):
    """Of the working folder."""
    with tarfile.open(HERE / f"{name}.tar.xz", "w:xz") as archive:
        for path in sorted(Path().iterdir()):
            archive.add(path, filter=anonymous)


def main():
    from simsync_torch.io.rendered import write_room

    assert not hasattr(ss, "reconstruct") and transformers.__version__.startswith("5.4.")
    torch.manual_seed(0)
    write_room("room", 3, size=(96, 128))
    networks()
    shutil.copytree(Path(ss.__file__).parents[1] / "configs", "configs")
    Path("interface.json").write_text(json.dumps(interface(), indent=1))

    program = runpy.run_path(str(HERE / "program.py"))
    Path("saved.ckpt").unlink()
    images, estimate = program["images"], program["sensor"]
    torch.save(program["matches"], "matches.pt")
    torch.save(dataclasses.replace(estimate, depth=estimate.depth[:, ::8, ::8].clone()), "out.pt")
    whole = ss.SimSync("depth.ckpt", robust="none")
    torch.save(whole, "model.pt")
    with torch.no_grad():
        found = {
            "program": program["FOUND"],
            "model": whole(images, program["intrinsics"], program["matches"]).poses,
            "hf": ss.load_depth("hf.ckpt")(images)[:, ::4, ::4].clone(),
        }
    torch.save(found, "found.pt")

    for name in ("depth", "hf"):
        stopped_run(name)
    assert simsync(["run", "room", "--out=result", "--max-matches=40"]) == 0
    for large in ("overview.png", "points.ply"):
        Path("result", large).unlink()
    write_archive("0.1.0")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
