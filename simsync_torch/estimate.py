"""The path by which files from `torch.save` may name `Estimate`."""

from simsync_torch.model.estimate import Estimate

__all__ = ["Estimate"]
