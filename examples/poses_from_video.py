"""Camera poses from a video, with neither intrinsics nor a depth network.

python examples/poses_from_video.py walk.mp4 result
"""

import argparse

import simsync_torch as ss

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("video")
parser.add_argument("out")
args = parser.parse_args()

# Leave `depth` out to start from a depth network, which also copes with a camera that only turns.
result = ss.reconstruct(args.video, depth="none")

print("Trusted." if result.quality.trusted else "Not trusted:", *result.quality.reasons, sep="\n")
for name, pose, solved in zip(result.names, result.poses, result.solved, strict=True):
    x, y, z = pose[:3, 3].tolist()  # Camera to world: x right, y down and z forward.
    print(name, f"{x:8.3f} {y:8.3f} {z:8.3f}" if solved else "unsolved")

result.save(args.out)
print(f"To look at it: simsync view {args.out}")
