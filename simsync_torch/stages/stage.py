"""What a stage is, and how a list of them is run."""

import re
from collections.abc import Callable, Sequence

from simsync_torch.progress import Stopwatch
from simsync_torch.scene.scene import Scene

Stage = Callable[[Scene], Scene]


def solve(scene: Scene, stages: Sequence[Stage], seconds: Stopwatch | None = None) -> Scene:
    """Run the stages in order. `seconds` gets the time of each, under its name."""
    for stage in stages:
        scene = stage(scene)
        if seconds is not None:
            name = getattr(stage, "__name__", type(stage).__name__)
            seconds.lap(re.sub("_|(?<=.)(?=[A-Z])", " ", name).lower())
    return scene
