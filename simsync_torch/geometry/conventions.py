"""The ways in which reference poses are written, and how to tell which one a reference uses.

A reference in another convention looks like any other, and only makes the errors large. The
motion between two frames gives it away, as it depends on no world frame and on no unit.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.transforms import invert, rigid

_DIRECTIONS = {
    "right": (1, 0, 0),
    "down": (0, 1, 0),
    "forward": (0, 0, 1),
    "left": (-1, 0, 0),
    "up": (0, -1, 0),
    "back": (0, 0, -1),
}
# Where x, y and z point, and the matrix with those directions as its columns.
_AXES = {
    "-".join(words): matrix
    for words in itertools.permutations(_DIRECTIONS, 3)
    if np.linalg.det(matrix := np.array([_DIRECTIONS[word] for word in words], float).T) > 0.5
}
_OPENCV, _OPENGL = "right-down-forward", "right-up-back"
_ALIASES = {
    "opencv": _OPENCV,
    "opengl": _OPENGL,
    "blender": _OPENGL,
    "frd": "forward-right-down",
    "flu": "forward-left-up",
    "ros": "forward-left-up",
}

_GAPS = (1, 2, 4, 8, 16)  # Frames apart: short steps are noisy, and long ones drift.
_LEAST_STEPS = 4  # With fewer, one of the 96 conventions often fits by chance.
_SMALL_TURN = 0.005  # ‖R − I‖ of 0.2°, below which a turn is noise.
_SMALL_STEP = 0.2  # Of the mean step, likewise.
_EXACT = 0.003  # The misfit of directions 4° apart. Closer than this is no further evidence.
_FAIR = 0.35  # Sound estimates of jerky hand-held clips reach 0.29; flat depth gives 0.6 and more.
_WRONG = 0.15  # The misfit of directions 32° apart. A reference that fits better is never doubted.
_ODDS = 50.0  # Against a common convention fitting by chance, before it is named.
_COARSE = 0.05  # Of the mean step: rounding below this is lost in any estimate's error.
_FINE = 1e-3  # Spacing of float32 below 16,384, where a still camera is taken to be still.


@dataclass(frozen=True)
class Convention:
    """How poses are stored. The default is ours: camera to world, x right, y down, z forward."""

    world_to_camera: bool = False
    transposed: bool = False  # The rotation alone, as when a quaternion is conjugated.
    axes: str = _OPENCV

    @classmethod
    def parse(cls, name: str | None, keyword: str = "truth_convention") -> "Convention":
        """Read a name such as "opengl" or "world-to-camera,forward-right-down".

        Args:
            keyword: the argument that held the name, for the error.
        """
        words = str(name or "").lower().replace("_", "-").replace("+", ",").replace(",", " ")
        traits = {_ALIASES.get(word, word) for word in words.split()}
        axes = traits & _AXES.keys()
        directions = traits & {"camera-to-world", "world-to-camera"}
        if traits - axes - directions - {"transposed"} or max(len(axes), len(directions)) > 1:
            raise SimSyncError(
                f"{keyword} is {name!r}. Join with commas any of: world-to-camera, transposed, "
                "and the camera's axes. These are opencv, opengl, blender, or where a right-handed "
                "x, y and z point, as in forward-right-down or forward-left-up."
            )
        return cls("world-to-camera" in traits, "transposed" in traits, min(axes, default=_OPENCV))

    def __str__(self) -> str:
        words = ["world-to-camera"] * self.world_to_camera + ["transposed"] * self.transposed
        if self.axes != _OPENCV:
            words.append("opengl" if self.axes == _OPENGL else self.axes)
        return ",".join(words) or "camera-to-world"

    def convert(self, stored: Tensor) -> Tensor:
        """Poses [..., 4, 4] in this convention, as ours."""
        poses = _transpose(stored) if self.transposed else stored
        poses = invert(poses) if self.world_to_camera else poses
        return _turn(poses, _AXES[self.axes].T)

    def store(self, poses: Tensor) -> Tensor:
        """The inverse of `convert`."""
        stored = _turn(poses, _AXES[self.axes])
        stored = invert(stored) if self.world_to_camera else stored
        return _transpose(stored) if self.transposed else stored


OURS = Convention()
_LAYOUTS = [Convention(inverse, flip) for flip in (False, True) for inverse in (False, True)]
CONVENTIONS = [replace(layout, axes=axes) for layout in _LAYOUTS for axes in _AXES]


def better_conventions(
    poses: Tensor, stored: Tensor, solved: Tensor | None = None, stated: Convention = OURS
) -> list[Convention]:
    """The conventions under which a reference fits the estimate clearly better than as stated.

    Args:
        poses: [..., N, 4, 4] estimated. Clips are pooled, so pass those of one source, and the
            more of them the rougher they are.
        stored: [..., N, 4, 4], the reference before any conversion. NaN where there is none.
        solved: [..., N], the frames that count.

    Returns:
        Usually nothing. Else the likeliest first, then those that this motion cannot tell from it.
    """
    poses, stored = (_clips(part) for part in (poses, stored))
    used = (poses.isfinite() & stored.isfinite()).flatten(-2).all(-1)
    if solved is not None:
        used = used & solved.to("cpu", torch.bool).reshape(used.shape)
    used, order = used.sort(dim=-1, descending=True, stable=True)
    steps = int(used[:, 1:].sum())
    if steps < _LEAST_STEPS:
        return []

    both = torch.stack([poses, *(layout.convert(stored) for layout in _LAYOUTS)])
    misfits, variety = _misfits(both.take_along_dim(order[None, ..., None, None], dim=-3), used)
    given = misfits[CONVENTIONS.index(stated)]

    # One direction fits to within m by chance with a probability of about m. A steady motion is
    # one such trial however long it lasts, and a varied one counts as up to three.
    trials = 1 + variety * min(steps**0.5 / 2, 2)
    gain = (given.clamp_max(1) + _EXACT) / (misfits.clamp_max(1) + _EXACT)
    evidence = (trials * gain.log()).sum(-1)
    margin = evidence - evidence.new_tensor([_ODDS * _rarity(c) for c in CONVENTIONS]).log()
    best = int(margin.argmax())

    # Turns or steps must go from wrong to right, and the other of the two must not suffer.
    mended = (given > _WRONG) & (misfits[best] < (given / 3).clamp_max(_FAIR))
    spoilt = misfits[best] > given + _WRONG
    if margin[best] < 0 or not mended.any() or spoilt.any():
        return []
    ranking = margin.argsort(descending=True, stable=True).tolist()
    return [CONVENTIONS[index] for index in ranking if evidence[index] > evidence[best] - 0.5]


def float32_rounding(stored: Tensor, stated: Convention = OURS) -> float | None:
    """The spacing to which float32 has rounded the positions, if that hides their motion.

    UTM coordinates, for one, are kept to half a metre. Casting back to float64 or printing as
    text does not hide it, since the values stay on float32's grid.

    Args:
        stored: [..., N, 4, 4], the reference before any conversion. NaN where there is none.
    """
    stored = _clips(stored)
    steps = stated.convert(stored)[..., :3, 3].diff(dim=-2).norm(dim=-1)
    step = float(steps.nanmean().nan_to_num())
    values = stored[..., :3, 3].numpy()
    values = values[abs(values) < np.finfo(np.float32).max]
    spacing = np.spacing(abs(values).astype(np.float32))
    coarse = spacing > max(_COARSE * step, _FINE)
    if not coarse.any():
        return None
    values, spacing = values[coarse], spacing[coarse]
    rounded = values.astype(np.float32)
    on_grid = abs(values - rounded) <= 0.01 * spacing
    printed = values == rounded.astype(str).astype(np.float64)  # With the fewest digits that do.
    return float(spacing.max()) if on_grid.all() or printed.all() else None


def reference_doubts(
    poses: Tensor,
    stored: Tensor,
    solved: Tensor | None = None,
    stated: Convention = OURS,
    keyword: str = "truth_convention",
) -> list[str]:
    """What `float32_rounding` and `better_conventions` find, as sentences with their remedies."""
    doubts = []
    if spacing := float32_rounding(stored, stated):
        doubts.append(
            f"The reference has lost its precision in float32: its positions are so far from the "
            f"origin that they were rounded to steps of {spacing:.2g}. Export it again in "
            "float64, or subtract the first position before it is rounded."
        )
    if better := better_conventions(poses, stored, solved, stated):
        doubt = (
            f"The reference was read as {stated}, but fits the estimated motion far better as "
            f"{_describe(better[0])}. If that is what it holds, pass `{keyword}={better[0]}`."
        )
        if others := len(better) - 1:
            doubt += f" This motion is too simple to rule out {others} more, such as {better[1]}."
        doubts.append(doubt)
    return doubts


def _misfits(poses: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """How far the turns and the steps of each convention are from the estimate's.

    Args:
        poses: [5, B, N, 4, 4], the estimate and then the reference in each layout.
        used: [B, N], with each clip's used frames first.

    Returns:
        The misfits and the varieties of `_compare`, [96, 2] each.
    """
    count = used.shape[-1]
    first = torch.cat([torch.arange(count, device="cpu")[:-gap] for gap in _GAPS])
    second = torch.cat([torch.arange(count, device="cpu")[gap:] for gap in _GAPS])
    paired = used[:, second]
    motions = invert(poses[:, :, first]) @ poses[:, :, second]
    turns = motions[..., :3, :3] - torch.eye(3, dtype=poses.dtype, device="cpu")

    steps = motions[..., :3, 3].where(paired[..., None], 0)
    mean_step = steps.norm(dim=-1).sum(-1) / paired.sum(-1).clamp_min(1)
    # A still camera's steps are the round-off of its positions, and must not be blown up.
    round_off = 1e-9 * poses[..., :3, 3].where(used[..., None], 0).abs().amax((-2, -1))
    steps = steps / mean_step.maximum(round_off).clamp_min(1e-30)[..., None, None]

    # Other axes A make a step A t, and a turn A R Aᵀ, which is (A ⊗ A) vec R.
    axes = poses.new_tensor(np.stack(list(_AXES.values())))
    axes_twice = torch.einsum("aij,akl->aikjl", axes, axes).reshape(-1, 9, 9)
    of_turns = _compare(turns.flatten(-2)[:, paired], axes_twice, _SMALL_TURN)
    of_steps = _compare(steps[:, paired], axes, _SMALL_STEP)
    misfits, variety = torch.stack([of_turns, of_steps], dim=-1).flatten(1, 2)
    return misfits, variety


def _compare(vectors: Tensor, maps: Tensor, small: float) -> Tensor:
    """Compare the estimate's vectors a with M b, for each layout's vectors b and each map M.

    The misfit is 1 − Σ 2 w aᵀ M b / Σ w (‖a‖² + ‖b‖²): 0 if they are the same, about 1 if they
    are unrelated or all small, and 2 if opposite. The weights w = 1 / (‖a‖² + ‖b‖² + small²) let
    no wild pair outvote the rest. The variety is 0 if all b point one way, and 1 if they cancel.

    Args:
        vectors: [1 + L, P, D], a and then each b.
        maps: [A, D, D], orthogonal.

    Returns:
        [2, L, A], the misfits and the varieties.
    """
    ours, theirs = vectors[:1], vectors[1:]
    sizes = ours.square().sum(-1) + theirs.square().sum(-1)
    weights = 1 / (sizes + small**2)
    agreement = 2 * torch.einsum("lij,aij->la", (weights[..., None] * ours).mT @ theirs, maps)
    misfit = 1 - agreement / (weights * sizes).sum(-1, keepdim=True).clamp_min(sizes.shape[1] / 4)
    shrunk = weights.sqrt()[..., None] * theirs
    steadiness = shrunk.sum(1).norm(dim=-1) / shrunk.norm(dim=-1).sum(1).clamp_min(1e-30)
    return torch.stack([misfit, (1 - steadiness**2)[:, None].expand_as(misfit)])


def _rarity(convention: Convention) -> float:
    """About how many conventions are as common as this one, for each of the commonest."""
    axes = 1 if convention.axes == _OPENCV else 1.5 if convention.axes in _ALIASES.values() else 50
    layout = (1, 1.2, 3, 6)[convention.world_to_camera + 2 * convention.transposed]
    return axes * layout * (3 if axes > 1 and layout > 1 else 1)


def _describe(convention: Convention) -> str:
    words = "world to camera" if convention.world_to_camera else "camera to world"
    if convention.transposed:
        words += " with transposed rotations"
    if convention.axes != _OPENCV:
        words += ", in camera axes that point " + convention.axes.replace("-", ", ")
    return words + " (OpenGL, Blender)" * (convention.axes == _OPENGL)


def _clips(poses: Tensor) -> Tensor:
    return poses.detach().cpu().double().reshape(-1, *poses.shape[-3:])


def _transpose(poses: Tensor) -> Tensor:
    return rigid(poses[..., :3, :3].mT, poses[..., :3, 3])


def _turn(poses: Tensor, axes: np.ndarray) -> Tensor:
    return rigid(poses[..., :3, :3] @ poses.new_tensor(axes), poses[..., :3, 3])
