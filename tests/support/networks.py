"""A user's own depth network, which a config names."""

from torch import nn


class Shallow(nn.Module):
    def __init__(self, kernel: int = 5):
        super().__init__()
        self.maps = nn.Conv2d(3, 2, kernel, stride=4)

    def forward(self, images):
        depth, confidence = self.maps(images).exp().unbind(1)
        return {"depth": depth, "confidence": confidence}
