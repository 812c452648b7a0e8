"""From keypoints and their depth to points in the cameras."""

from dataclasses import replace

from simsync_torch.scene.scene import Scene


def lift(scene: Scene) -> Scene:
    return replace(scene, lifted=scene.keypoints.lift())
