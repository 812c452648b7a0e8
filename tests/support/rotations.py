import torch

from simsync_torch.geometry.rotations import hat


def exp_rotation(vectors):
    """The rotations [..., 3, 3] about the axis-angle vectors [..., 3]."""
    return torch.linalg.matrix_exp(hat(vectors))
