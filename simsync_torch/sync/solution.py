"""What the layer returns."""

from dataclasses import dataclass

from torch import Tensor

from simsync_torch.record import Record


@dataclass(frozen=True)
class Certificate(Record):
    """How far poses can be from the global optimum. Each attribute has the batch's shape.

    Attributes:
        cost: the objective at the poses, regulariser included. Differentiable.
        lower_bound: proven by duality: no poses cost less. 0 where nothing better is proven.
        gap: the paper's η = (cost − bound) / (1 + |cost| + |bound|).
        certified: every frame is solved, and cost − bound ≤ 1e-6 · cost + round-off.
    """

    cost: Tensor
    lower_bound: Tensor
    gap: Tensor
    certified: Tensor


@dataclass(frozen=True)
class Solution(Record):
    """Every frame's pose and depth scale: a lifted point p lies at R (s p) + t in the world.

    Attributes:
        poses: [..., N, 4, 4] rigid, camera to world. Frame 0 is the world. Differentiable.
        scales: [..., N], 1 for frame 0. Differentiable.
        solved: [..., N], true where the matches determine the pose relative to frame 0. The other
            frames hold the identity, scale 1 and no gradient.
        certificate: the proof of optimality, or the lack of one.
    """

    poses: Tensor
    scales: Tensor
    solved: Tensor
    certificate: Certificate
