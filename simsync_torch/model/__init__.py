"""SimSync, its result, and the chain of stages that every entry point runs."""

from simsync_torch.model.simsync import SimSync

__all__ = ["SimSync"]
