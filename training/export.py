"""Write the depth network of a checkpoint as ONNX: images in [0, 1] to depth."""

from argparse import ArgumentParser
from collections.abc import Sequence
from pathlib import Path

from simsync_torch.depth.checkpoint import read_checkpoint
from simsync_torch.depth.load import load_depth
from simsync_torch.depth.onnx_export import USUAL_SIZE, export_onnx
from simsync_torch.depth.wrappers import declared_kind
from simsync_torch.errors import SimSyncError, check_count
from simsync_training.networks import IMAGE_SIZE


def export(args: Sequence[str]) -> None:
    """The command `simsync-train export`."""
    parser = ArgumentParser(prog="simsync-train export", description=__doc__)
    parser.add_argument("network", metavar="CHECKPOINT", help="or any other name for --depth")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.onnx")
    about = "of your images, for a network that exports at one size (default: as in training)"
    parser.add_argument("--size", type=int, nargs=2, metavar=("HEIGHT", "WIDTH"), help=about)
    given = parser.parse_args(args)
    out, source = given.out.expanduser(), Path(given.network).expanduser()
    if out.suffix != ".onnx":
        raise SimSyncError(f"--out is {out}. Name a file that ends in .onnx.")

    network, size = load_depth(given.network), given.size
    if size is None and source.is_file() and source.suffix.lower() != ".pt2":
        size = read_checkpoint(source).get(IMAGE_SIZE)
    height, width = (check_count("size", side, 1) for side in size or USUAL_SIZE)
    resizes = export_onnx(network, out, (height, width))
    kind = declared_kind(network) or "relative"
    print(f"Wrote {out}: images [M, 3, H, W] in [0, 1] to {kind} depth [M, h, w].")
    if resizes:
        print(f"It first resizes them to {width}×{height} pixels. --size chooses another shape.")
