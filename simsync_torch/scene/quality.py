"""The verdict on a result: do the poses explain the images, and do the images determine them?"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from simsync_torch.geometry.lifting import Correspondences
from simsync_torch.record import Record
from simsync_torch.scene.evidence import Evidence, gather_evidence
from simsync_torch.scene.plausibility import off_centre, short_focal_length
from simsync_torch.sync.solution import Solution

# `python -m benchmarks.trust` measures what these limits let through, and what they refuse.
MOST_REPROJECTION = 0.0015  # of the image's diagonal: 1.2 pixels at 640×480
LEAST_EXPLAINED, LEAST_CUT, LEAST_AREA = 0.65, 0.5, 0.88
MOST_SHIFT, MOST_STD = 0.04, 0.03  # of the path's radius
MOST_ROTATION_STD_DEG = 1.5
LEAST_LENS_GAIN, CLEAR_LENS_GAIN = 0.05, 0.1  # of the cost, if each frame's lens were free
MOST_LENS_EFFECT = 0.01  # that gain, times the change of the path or of all the focal lengths
CONTESTED = 0.85  # With less explained, a clear gain shows that outliers have pulled the poses.
STRAIGHT = 0.05  # A path narrower than this share of its radius is a line.
MOST_COHERENCE = 4.0  # Beyond it, uncertainty is put down to a misfit and not to weak geometry.
LEAST_RADIUS = 0.02
"""In typical depths. With depth, a shorter path is held to the precision of one this long."""


@dataclass(frozen=True)
class Quality(Record):
    """Whether a result can be trusted. Unlike a certificate this is no proof: it is evidence.

    Attributes:
        trusted: [...] the poses explain the images, and the images determine them.
        reasons: why not, as sentences with a remedy. For a batch, a list for each clip.
        median_reprojection_error_px: [...] of the inliers, triangulated from the poses returned.
        position_std: [..., N] in the poses' unit, after aligning the trajectory; NaN if unsolved.
        rotation_std_deg: [..., N] likewise.
        focal_std: [..., N] the relative standard deviation of an estimated focal length, else 0.
    """

    trusted: Tensor
    reasons: list[Any]
    median_reprojection_error_px: Tensor
    position_std: Tensor
    rotation_std_deg: Tensor
    focal_std: Tensor


@torch.no_grad()
def assess(
    lifted: Correspondences,
    given_depth: Tensor | None,
    solution: Solution,
    inliers: Tensor,
    lens_groups: Tensor,
    metric: bool,
    spare_share: float = 0.0,
) -> Quality:
    """Judge a batch. The arguments are those of `gather_evidence`.

    Args:
        spare_share: the share of a clip's frames that may be unsolved.
    """
    solved, like = solution.solved, solution.poses
    with torch.autocast(lifted.pixels.device.type, enabled=False):
        evidence = gather_evidence(lifted, given_depth, solution, inliers, lens_groups, metric)
    counts = solved.sum(1).tolist()
    lengths = (
        [solved.shape[1]] * len(counts) if lifted.num_frames is None else lifted.num_frames.tolist()
    )
    cameras = lifted.intrinsics.detach().cpu(), lifted.image_size.cpu()
    short, off = short_focal_length(*cameras).tolist(), off_centre(*cameras).tolist()
    reasons = []
    clips = _clips(evidence, solved) if evidence else [None] * len(counts)
    for clip, count, length, *suspects in zip(clips, counts, lengths, short, off, strict=True):
        lost = count < 2 or length - count > spare_share * length
        found = list(_reasons(clip, lost, *suspects)) if clip and count > 1 else []
        if lost:
            found.append(
                f"{length - count if count > 1 else length} of {length} frames have no pose: too "
                "few matches with depth link them to the rest. Use frames that overlap more and "
                "are sharp, and check their depth maps and masks."
            )
        reasons.append(found)

    unknown = torch.full_like(solution.scales, torch.nan)
    figures = unknown[:, 0], unknown, unknown, unknown
    if evidence:
        spread = evidence.sensitivity
        stds = (
            spread.position_std * evidence.size[:, None],
            spread.rotation_std.rad2deg(),
            spread.focal_std,
        )
        known = solved & (solved.sum(1, keepdim=True) > 1)
        position, rotation, focal = (
            std.to(like.dtype).to(like.device).where(known, torch.nan) for std in stds
        )
        figures = evidence.reprojection_px.to(like.dtype).to(like.device), position, rotation, focal
    return Quality(solved.new_tensor([not found for found in reasons]), reasons, *figures)


def _clips(evidence: Evidence, solved: Tensor) -> list[dict[str, Any]]:
    """The evidence on the host, by clip, with the rows of its solved frames alone."""
    parts = vars(evidence) | vars(evidence.sensitivity) | {"solved": solved}
    arrays = {name: part.cpu().numpy() for name, part in parts.items() if isinstance(part, Tensor)}
    return [
        {name: a[item][own] if a.ndim > 1 else a[item] for name, a in arrays.items()}
        for item, own in enumerate(arrays["solved"])
    ]


def _reasons(clip: dict[str, Any], lost: bool, short: bool, off: float) -> Iterator[str]:
    if short:
        yield (
            "The focal length is below a tenth of the image's side, so the intrinsics seem to be "
            "divided by its size. Give `intrinsics` in pixels."
        )
        return
    reach = max(clip["radius"], LEAST_RADIUS if clip["measured"] else 1e-9)
    symptoms = list(_misfits(clip))
    stretch = clip["focal_std"].max() * clip["width"] / 2  # A straight path stays straight.
    std = max(np.sqrt(np.mean(clip["position_std"] ** 2)), stretch)
    if coherent := clip["coherence"] > MOST_COHERENCE:
        std /= max(clip["explained"], 0.1) ** 2  # The worst of a misfit is among the outliers.
    determined = std <= MOST_STD * reach and clip["position_std"].max() <= 4 * MOST_STD * reach
    displaced = not clip["shift"] <= MOST_SHIFT * reach
    if (determined or coherent) and displaced:
        symptoms.append(
            f"the matches put the cameras {clip['shift'] / reach:.0%} of the path's radius away"
        )
    low, high = np.percentile(clip["lens_step"][:, 0], [10, 90])
    gain, change = clip["lens_gain"], max(clip["lens_shift"] / reach, low, -high)
    lens_matters = gain > LEAST_LENS_GAIN and gain * change > MOST_LENS_EFFECT
    if lost or symptoms or not determined:  # Something is wrong, so less evidence names the lens.
        lens_matters |= gain > CLEAR_LENS_GAIN
    if lens_matters and not symptoms:
        symptoms.append("another lens fits the matches much better, and with other poses")
    if coherent and not determined and not symptoms:
        symptoms.append(
            f"its errors follow a pattern, which may bend the path by {std / reach:.0%}"
        )
    straight = clip["width"] < STRAIGHT * clip["radius"] and clip["radius"] > LEAST_RADIUS
    pulled = clip["explained"] < CONTESTED and gain > CLEAR_LENS_GAIN
    if symptoms:
        cause = _cause(clip, lens_matters, displaced, off)
        yield f"The result does not fit the images: {', and '.join(symptoms)}. {cause}"
    elif straight and gain > LEAST_LENS_GAIN:
        yield (  # The poses have absorbed most of it, and one linear step does not undo that.
            "The result does not fit the images: another lens for each frame fits better. The "
            "path is straight, where a lens that zooms, or distorts as a fisheye does, passes for "
            "a change of speed. Check `intrinsics`, or choose `frames` of one zoom."
        )
    elif not determined or not clip["rotation_std"].max() <= np.radians(MOST_ROTATION_STD_DEG):
        yield _undetermined(clip, std / reach)
    elif pulled or not clip["explained_area"] >= LEAST_AREA:
        yield (
            f"The poses explain only {clip['explained']:.0%} of the matches, in "
            f"{clip['explained_area']:.0%} of the picture, and may follow something that moves. "
            "Hide it with `masks`. If nothing moves, check `intrinsics`."
        )
    elif not clip["measured"] and clip["thickness"] < 0.005 and clip["width"] < STRAIGHT * reach:
        yield (
            "The matches lie on one plane and the camera moves along a line, which two different "
            "motions explain equally well. Give depth, or film with more in view."
        )
    if clip["radius"] < 0.002 and clip["turn"] < 0.002 and clip["coverage"] < 0.45:
        yield (
            f"The camera seems to stand still, but the matches lie in only {clip['coverage']:.0%} "
            "of the picture. If that is a bonnet, a rig or a caption, hide it with `masks`."
        )


def _misfits(clip: dict[str, Any]) -> Iterator[str]:
    if not clip["reprojection_px"] <= MOST_REPROJECTION * clip["diagonal"]:
        yield f"matches reproject {clip['reprojection_px']:.1f} pixels off"
    if not clip["explained"] >= LEAST_EXPLAINED:
        yield f"the poses explain only {clip['explained']:.0%} of the matches"
    elif not clip["weakest_cut"] >= LEAST_CUT:
        yield f"at one moment the poses explain only {clip['weakest_cut']:.0%} of the matches"


def _cause(clip: dict[str, Any], lens_matters: bool, displaced: bool, off: float) -> str:
    """The likeliest cause of a misfit, with its remedy."""
    low, (focal, k1), high = np.percentile(clip["lens_step"], [10, 50, 90], axis=0)
    if clip["measured"] and clip["depth_relief"] < 1e-3:
        return "The depth is constant, as from a dead or untrained network. Check `depth`."
    if off > 0.2:
        return (
            "The principal point is far from the centre, so the intrinsics may be for another "
            "image size. Give `intrinsics` in these images' pixels."
        )
    if lens_matters and (high - low)[0] > max(0.04, abs(focal), abs(k1)):
        return (
            "The focal length seems to change, as when a lens zooms. Give `intrinsics` for each "
            "frame, or choose `frames` of one zoom."
        )
    depth_is_off = clip["measured"] and clip["depth_error"] > 0.015
    # Poses that wrong depth has displaced gain from any freedom, that of a lens too.
    if lens_matters and not (depth_is_off and displaced and clip["lens_gain"] < 0.3):
        return (
            "The intrinsics seem wrong: the images show another focal length, or distortion as "
            "of a fisheye. Calibrate the camera, and give that as `intrinsics`."
        )
    if depth_is_off:
        return (
            f"The depth is {clip['depth_error']:.0%} off what the images show. Check that it is z "
            "along the optical axis, not the length of the ray, and registered to the images; and "
            "let bundle adjustment correct it, if that was turned off. Wrong `intrinsics`, or "
            "something that moves, can do the same."
        )
    return (
        "Something that moves, repeated structure, blur, rolling shutter or wrong intrinsics can "
        "do this. Hide what moves with `masks`, and check `intrinsics`."
    )


def _undetermined(clip: dict[str, Any], share: float) -> str:
    if not clip["measured"] and clip["radius"] < LEAST_RADIUS:
        return (
            "There is no parallax: the camera stands still or only turns, so the rotations hold "
            "but the positions are unknown. Give depth, or move the camera sideways."
        )
    cause = (
        "Too few matches, or too little parallax, hold some frames. Add frames that overlap them."
    )
    if clip["focal_std"].max() > 0.03:
        cause = "This motion does not tell the focal length. Give `intrinsics`."
    return (
        f"The images do not determine the poses: they are uncertain by {share:.0%} of the path's "
        f"radius, and up to {np.degrees(clip['rotation_std'].max()):.1f}°. {cause}"
    )
