"""A depth network of your own: from a plain training loop to `reconstruct` and to ONNX.

python examples/own_network.py
"""

import argparse

import onnxruntime
import torch
from torch import Tensor, nn

import simsync_torch as ss
from simsync_torch.synthetic.room import render_room

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
args = parser.parse_args()
torch.manual_seed(0)


class MyDepth(nn.Module):
    """Any module from images [M, 3, H, W] in [0, 1] to depth. Further outputs are passed on."""

    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(
            *(nn.Conv2d(3, 16, 4, stride=4), nn.BatchNorm2d(16, momentum=0.5), nn.ReLU()),
            *(nn.Conv2d(16, 16, 7, stride=2, padding=3), nn.ReLU()),
        )
        self.log_depth = nn.Conv2d(16, 1, 7, padding=3)

    def forward(self, images: Tensor) -> dict[str, Tensor]:
        features = self.body(images)
        return {"depth": 3 * self.log_depth(features).exp(), "features": features}


# Your data go here: clips [N, 3, H, W] of any lengths, with their poses [N, 4, 4].
room = render_room(7, size=(144, 192), step=0.2)
clips, true_poses = room.images.split([4, 3]), room.poses.split([4, 3])

network = MyDepth()
model = ss.SimSync(network)
optimiser = torch.optim.AdamW(model.parameters(), lr=1e-3)
matches = model.match(clips)
for step in range(args.steps):
    out = model(clips, room.intrinsics, matches)
    each_clip = ss.losses.triangulation_loss(out, true_poses, reduction="none")
    loss = each_clip.mean() + 0.1 * ss.losses.pose_loss(out, true_poses)
    optimiser.zero_grad()
    (loss + 1e-3 * out.extras["features"].square().mean()).backward()
    optimiser.step()
    if step % 10 == 0:
        print(f"step {step}: loss {loss.item():.3f}")

result = ss.reconstruct(room.images, intrinsics=room.intrinsics, depth=network)
print(f"Solved {int(result.solved.sum())} frames, with a cloud of {len(result.points)} points.")

images = room.images / 255
free_batch = ({0: torch.export.Dim.AUTO},)
program = torch.export.export(network.eval(), (images,), dynamic_shapes=free_batch)
torch.export.save(program, "depth.pt2")  # for `simsync run --depth depth.pt2`
names = {"input_names": ["images"], "output_names": ["depth", "features"]}
torch.onnx.export(
    program, (), "depth.onnx", **names, dynamo=True, external_data=False, verbose=False
)

session = onnxruntime.InferenceSession("depth.onnx", providers=["CPUExecutionProvider"])
(depth,) = session.run(["depth"], {"images": images[:1].numpy()})
difference = (torch.from_numpy(depth) - network(images[:1])["depth"]).abs().max()
print(f"Wrote depth.pt2 and depth.onnx. onnxruntime differs by {difference:.6f}")
