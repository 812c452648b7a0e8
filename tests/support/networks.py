"""A user's own depth network, which a config names."""

from torch import nn


class Shallow(nn.Module):
    def __init__(self, kernel: int = 5):
        super().__init__()
        self.maps = nn.Conv2d(3, 2, kernel, stride=4)

    def forward(self, images):
        depth, confidence = self.maps(images).exp().unbind(1)
        return {"depth": depth, "confidence": confidence}


class Normalised(nn.Module):
    """With BatchNorm, an attribute named `encoder`, and further outputs."""

    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Conv2d(3, 4, 5, stride=4), nn.BatchNorm2d(4), nn.Tanh())
        self.head = nn.Conv2d(4, 1, 1)

    def forward(self, images):
        features = self.encoder(images)
        depth = 3 * (0.2 * self.head(features)).exp()
        return {"depth": depth, "features": features, "summary": features.mean((2, 3))}
