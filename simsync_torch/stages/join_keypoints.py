"""Chain the matches: keypoints at one place of one frame become one."""

from dataclasses import replace

from simsync_torch.scene.scene import Scene


def join_keypoints(scene: Scene) -> Scene:
    return replace(scene, observations=scene.observations.joined())
