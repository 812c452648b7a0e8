"""A program written for release 0.1.0, from its manual. Never adapt it to a later one.

It runs in a folder that holds `room/` and `depth.ckpt`, and leaves what it found in `FOUND`.
"""

import copy
from dataclasses import replace

import numpy as np
import torch
from PIL import Image

import simsync_torch as ss
from simsync_torch.matching import FrameMatcher, SiftMatcher


def read(folder):
    frames = [np.array(Image.open(f"room/{folder}/{n:06d}.png")) for n in range(3)]
    return torch.from_numpy(np.stack(frames).astype(np.float32))


images, true_depth = read("images").permute(0, 3, 1, 2) / 255, read("depth") / 1000
intrinsics = torch.from_numpy(np.loadtxt("room/K.txt")).float()
true_poses = torch.from_numpy(np.loadtxt("room/poses.txt")).float().view(-1, 4, 4)[:3]

# Sensor depth, with every stage given.
model = ss.SimSync(
    None,
    ss.SyncLayer("fixed", 0.0, "lowrank"),
    depth_kind="metric",
    matcher=FrameMatcher(SiftMatcher(max_features=300), graph="exhaustive", max_matches=40),
    robust=ss.robust.OutlierFilter("gnc", min_inliers=6),
    refine=0,
    drop_farthest=0.02,
    chunk_size=2,
)
matches = model.match(images).to("cpu", True)
matches = ss.Matches(matches.edges, matches.keypoints_i, matches.keypoints_j, matches.weights)
sensor = model(images, intrinsics, matches, true_depth, 3)
batch = model(images[None], intrinsics, ss.Matches.stack([matches]), depth=true_depth[None])

# The layer alone, and its judgement of other poses.
layer = ss.SyncLayer(scale="free", scale_weight=1.0)
problem = sensor.points_i, sensor.points_j, matches.edges, sensor.inliers.float()
solution = layer(*problem)
moved = solution.poses.clone()
moved[1, 0, 3] += 0.05

# A step of training.
network = ss.load_depth("depth.ckpt")
network.encoder.requires_grad_(False)
maps = network(images)
start = copy.deepcopy(network)(images).detach()
out = ss.SimSync(depth=network, robust="none")(images, intrinsics, matches=matches)
losses = [
    ss.losses.pose_loss(sensor, true_poses, rotation_weight=5.0),
    ss.losses.reprojection_loss(sensor, tolerance=0.01),
    ss.losses.depth_loss(out, true_depth),
    ss.losses.anchor_loss(2 * maps, start),
]
(ss.losses.pose_loss(out, true_poses) + sum(losses)).backward()
ss.save_depth(network, "saved.ckpt")

try:
    ss.SimSync()(images, intrinsics)
    refused = False
except ss.SimSyncError:
    refused = True

FOUND = {
    "poses": sensor.poses,
    "batched poses": batch.poses[0],
    "free poses": replace(solution, poses=solution.poses.detach()).poses,
    "certified": torch.stack([sensor.certificate.certified, solution.certificate.certified]),
    "moved is certified": layer.certify(moved, solution.scales, *problem).certified,
    "maps": maps.detach(),
    "saved maps": ss.load_depth("saved.ckpt")(images).detach(),
    "losses": torch.stack(losses).detach(),
    "has a gradient": torch.tensor(any(p.grad is not None for p in network.parameters())),
    "refused": torch.tensor(refused),
}
