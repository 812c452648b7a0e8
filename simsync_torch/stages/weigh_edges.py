"""Let the edges of long clips count less as the solved graph contradicts them."""

from dataclasses import dataclass, replace

from simsync_torch.robust.agreement import SHORT_CLIP, with_agreement
from simsync_torch.scene.scene import Scene
from simsync_torch.sync.layer import SyncLayer


@dataclass(frozen=True)
class WeighEdges:
    layer: SyncLayer

    def __call__(self, scene: Scene) -> Scene:
        assert scene.lifted is not None and scene.selection is not None, (
            "No outliers were rejected."
        )
        if scene.observations.shape[1] <= SHORT_CLIP:
            return scene
        return replace(scene, selection=with_agreement(scene.selection, scene.lifted, self.layer))
