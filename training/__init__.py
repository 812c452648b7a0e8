"""Training depth networks through the layer, with Lightning."""

from simsync_training.data import ClipDataModule
from simsync_training.footage import Source
from simsync_training.module import SimSyncModule

__all__ = ["ClipDataModule", "SimSyncModule", "Source"]
