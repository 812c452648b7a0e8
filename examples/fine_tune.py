"""Teach a network metric depth from camera poses alone, in a training loop of your own.

python examples/fine_tune.py
"""

import argparse

import torch

import simsync_torch as ss
from simsync_torch.synthetic.room import render_room

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--clips", type=int, default=8)
parser.add_argument("--random", action="store_true", help="download no pretrained encoder")
args = parser.parse_args()
torch.manual_seed(0)

# Your data go here: clips [N, 3, H, W], their poses [N, 4, 4] in metres, and intrinsics [3, 3].
room = render_room(4 * args.clips, size=(192, 256), step=0.2)
clips, true_poses = room.images.split(4), room.poses.split(4)

network = ss.load_depth(
    "timm:resnet18.a1_in1k", pretrained=not args.random, resolution=96, confidence=True
)
network.encoder.requires_grad_(False)
# Metric depth has one unit throughout, so the layer needs no scale for each frame.
model = ss.SimSync(network, ss.SyncLayer(scale="fixed"), depth_kind="metric")
optimiser = torch.optim.AdamW(model.parameters(), lr=1e-3)
matches = [model.match(clip) for clip in clips]  # They do not depend on the network.

for step in range(args.steps):
    clip = step % len(clips)
    out = model(clips[clip], room.intrinsics, matches[clip])
    depth_loss = ss.losses.triangulation_loss(out, true_poses[clip])
    pose_loss = ss.losses.pose_loss(out, true_poses[clip], metric=True)
    optimiser.zero_grad()
    (depth_loss + pose_loss).backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimiser.step()
    if clip == 0:
        print(f"step {step}: triangulation {depth_loss.item():.3f}, pose {pose_loss.item():.3f}")

ss.save_depth(network, "depth.ckpt")
print("To use it: simsync run INPUT --depth depth.ckpt --out result")
