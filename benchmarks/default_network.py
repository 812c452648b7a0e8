"""What the default depth network costs a run on one CPU thread, in CPU seconds.

The network is Depth Anything V2 Small with random weights, which take as long as trained ones.
"""

import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import transformers

import simsync_torch as ss
from benchmarks.command import explaining_errors, new_parser, publish
from benchmarks.tables import Table
from simsync_torch.datasets.opening import open_recording
from simsync_torch.depth import hub

RECORDING, TIMED_FRAMES = "fox", 4


def save_architecture(folder: Path) -> Path:
    """Write the default network, with random weights, as `save_pretrained` does."""
    library: Any = transformers
    torch.manual_seed(0)
    model = library.DepthAnythingForDepthEstimation(library.DepthAnythingConfig())
    torch.nn.init.ones_(model.head.conv3.bias)  # Otherwise its last ReLU may pass nothing.
    model.save_pretrained(folder)
    library.DPTImageProcessor(
        size={"height": 518, "width": 518},
        keep_aspect_ratio=True,
        ensure_multiple_of=14,
        image_mean=[0.485, 0.456, 0.406],
        image_std=[0.229, 0.224, 0.225],
    ).save_pretrained(folder)
    return folder


def run(source: Path, folder: Path) -> Table:
    table = Table(RECORDING, "Work", "CPU seconds", "Depth from")
    ss.reconstruct(source, frames=":3", depth="none")  # Imports are not timed.
    with mock.patch.object(hub, "model_folder", lambda _: folder):
        for title, depth in ("`--depth none`", "none"), ("the default, network at hand", None):
            start = time.process_time()
            used = ss.reconstruct(source, depth=depth)._scene.settings["depth"]
            table.add(title, time.process_time() - start, used)

    network, recording = ss.load_depth(f"hf:{folder}"), open_recording(source)
    images = [torch.tensor(recording.image(i)).permute(2, 0, 1) / 255 for i in range(TIMED_FRAMES)]
    start = time.process_time()
    with torch.no_grad():
        network(torch.stack(images))
    each, count = (time.process_time() - start) / TIMED_FRAMES, len(recording.frames)
    weights = sum(weight.numel() for weight in network.parameters())
    table.add(f"the network of {weights / 1e6:.1f} M weights, a frame", each, "")
    table.add(f"that, times {count} frames", each * count, "")
    return table


def main() -> int:
    parser = new_parser("default_network", __doc__)
    args = parser.parse_args()
    torch.set_num_threads(1)
    with explaining_errors(parser):
        table = run(args.data / RECORDING, save_architecture(args.out / "network"))
    publish(args.out / "default_network.md", table)
    return 0


if __name__ == "__main__":
    sys.exit(main())
