"""Features with known correspondences, and a judge of matches in rendered rooms."""

import numpy as np
import torch

from simsync_torch.matching import Features, SiftMatcher

SIZE = (480, 640)


class Street:
    """A camera that slides along a row of landmarks, each with a descriptor of its own.

    Positions are in views: frames less than 1 apart overlap. With `lap`, the street is a ring.
    """

    def __init__(self, positions, *, per_view=60, lap=None, seed=0):
        random = np.random.default_rng(seed)
        length = lap or max(positions) + 2
        count = round(length * per_view)
        along = (np.arange(count) + random.random(count)) / per_view
        height, nearness = random.random(count), random.uniform(0.8, 1, count)
        descriptors = random.normal(size=(count, 32))
        self.features, self.landmarks = [], []
        for position in positions:
            offset = (along - position) % length
            seen = random.permutation(np.flatnonzero(offset < 1))
            x = 0.5 + (offset[seen] - 0.5) * nearness[seen]
            pixels = np.stack([x * SIZE[1], height[seen] * SIZE[0]], axis=1)
            noisy = descriptors[seen] + 0.1 * random.normal(size=(len(seen), 32))
            pixels += 0.2 * random.normal(size=pixels.shape)
            self.features.append(
                Features(torch.tensor(pixels).float(), torch.tensor(noisy).float(), SIZE)
            )
            self.landmarks.append(seen)


class CountingMatcher:
    """SIFT's matching, with a count of the pairs that it was asked for."""

    def __init__(self):
        self.calls = 0

    def detect(self, image):
        return SiftMatcher().detect(image)

    def match(self, a, b):
        self.calls += 1
        return SiftMatcher().match(a, b)


def no_features():
    return Features(torch.zeros(0, 2), torch.zeros(0, 128))


def transfer_errors(matches, room):
    """How far each match lies from where the true depth and poses put it, in pixels."""
    edge, slot = matches.weights.nonzero().T
    i, j = matches.edges[edge].T
    source, target = matches.keypoints_i[edge, slot], matches.keypoints_j[edge, slot]
    x, y = source.round().long().T
    rays = torch.cat([source, torch.ones(len(source), 1)], dim=1) @ room.intrinsics.inverse().T
    motion = room.poses[j].inverse() @ room.poses[i]
    points = motion[:, :3, :3] @ (rays * room.depth[i, y, x, None])[..., None] + motion[:, :3, 3:]
    seen = points[..., 0] @ room.intrinsics.T
    return (seen[:, :2] / seen[:, 2:] - target).norm(dim=1)
