"""From the evidence on one clip to the reasons for not trusting it."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from simsync_torch.optimise.gauge import LEAST_RADIUS
from simsync_torch.scene.plausibility import FAR_OFF
from simsync_torch.stages.adjust import GOOD_CUT

# `python -m benchmarks.trust` measures what these limits let through, and what they refuse.
MOST_REPROJECTION = 0.0015  # of the image's diagonal: 1.2 pixels at 640×480
LEAST_EXPLAINED, LEAST_CUT, LEAST_AREA = 0.65, 0.5, 0.88
MOST_SHIFT, MOST_STD = 0.04, 0.03  # of the path's radius
MOST_ROTATION_STD_DEG = 1.5
WORST_FRAME = 4  # Those limit root mean squares. One frame may have this many times as much.
LEAST_LENS_GAIN, CLEAR_LENS_GAIN = 0.05, 0.1  # of the cost, if each frame's lens were free
MOST_LENS_EFFECT = 0.01  # that gain, times the change of the path or of all the focal lengths
CONTESTED = 0.85  # With less explained, a clear gain shows that outliers have pulled the poses.
MANY_FREEDOMS = 3  # So many are evidence for none of them, and more can fit a wrong path.
STRAIGHT = 0.05  # A path narrower than this share of its radius is a line.
MOST_COHERENCE = 4.0  # Beyond it, uncertainty is put down to a misfit and not to weak geometry.


def reasons_against(clip: dict[str, Any], lost: bool, short: bool, off: float) -> Iterator[str]:
    if short:
        yield (
            "The focal length is below a tenth of the image's side, so the intrinsics seem to be "
            "divided by its size. Give `intrinsics` in pixels."
        )
        return
    reach = max(clip["radius"], LEAST_RADIUS if clip["measured"] else 1e-9)
    symptoms = list(_misfits(clip))
    # A wrong focal length stretches along the optical axis, and leaves a straight path straight.
    stretch = clip["focal_std"].max() * min(clip["width"], clip["advance"]) / 2
    std = max(_rms(clip["position_std"]), stretch)
    if coherent := clip["coherence"] > MOST_COHERENCE:
        std /= max(clip["explained"], 0.1) ** 2  # The worst of a misfit is among the outliers.
    std /= np.clip(clip["weakest_cut"] / GOOD_CUT, 0.1, 1) ** 2  # So it is at a poor moment.
    if clip["freedoms"] >= MANY_FREEDOMS:
        std *= clip["freedoms"]  # Each may stand in for another, which no deviation shows.
    determined = max(std, clip["position_std"].max() / WORST_FRAME) <= MOST_STD * reach
    turns = np.degrees(clip["rotation_std"])
    oriented = max(_rms(turns), turns.max() / WORST_FRAME) <= MOST_ROTATION_STD_DEG
    displaced = not clip["shift"] <= MOST_SHIFT * reach
    if (determined or coherent) and displaced:
        symptoms.append(
            f"the matches put the cameras {clip['shift'] / reach:.0%} of the path's radius away"
        )
    low, high = np.percentile(clip["lens_step"][:, 0], [10, 90])
    gain, change = clip["lens_gain"], max(clip["lens_shift"] / reach, low, -high)
    lens_matters = gain > LEAST_LENS_GAIN / 2 and gain * change > MOST_LENS_EFFECT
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
    if not clip["measured"] and clip["radius"] < LEAST_RADIUS / 4:
        yield _undetermined(clip, std / reach)  # Any share of a path of noise means nothing.
    elif symptoms:
        cause = _cause(clip, lens_matters, displaced, off)
        yield f"The result does not fit the images: {', and '.join(symptoms)}. {cause}"
    elif straight and gain > LEAST_LENS_GAIN:
        yield (  # The poses have absorbed most of it, and one linear step does not undo that.
            "The result does not fit the images: another lens for each frame fits better. The "
            "path is straight, where a lens that zooms, or distorts as a fisheye does, passes for "
            "a change of speed. Check `intrinsics`, or choose `frames` of one zoom."
        )
    elif clip["zooms"] and not clip["measured"] and clip["width"] < 2 * STRAIGHT * clip["radius"]:
        yield (  # A critical motion, near which the wrong answer is the straighter one.
            "The lens zooms and the path is nearly a line, which does not determine both. Give "
            "`intrinsics` for each frame, or choose `frames` of one zoom."
        )
    elif not (determined and oriented):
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


def asks_for_depth(reasons: Iterable[str]) -> bool:
    """Whether any of these reasons is that the images alone leave depth unknown."""
    return any("parallax" in reason or "Give depth" in reason for reason in reasons)


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _misfits(clip: dict[str, Any]) -> Iterator[str]:
    if not clip["reprojection_px"] <= MOST_REPROJECTION * clip["diagonal"]:
        yield f"matches reproject {clip['reprojection_px']:.1f} pixels off"
    if clip["freedoms"] + (clip["coherence"] > MOST_COHERENCE) > MANY_FREEDOMS:
        yield f"the camera had to differ from a plain one in {clip['freedoms']} ways"
    if not clip["explained"] >= LEAST_EXPLAINED:
        yield f"the poses explain only {clip['explained']:.0%} of the matches"
    elif not clip["weakest_cut"] >= LEAST_CUT:
        moment, share = clip["weakest_moment"], clip["weakest_cut"]
        yield f"from frame {moment} to the next the poses explain only {share:.0%} of the matches"


def _cause(clip: dict[str, Any], lens_matters: bool, displaced: bool, off: float) -> str:
    """The likeliest cause of a misfit, with its remedy."""
    low, (focal, k1), high = np.percentile(clip["lens_step"], [10, 50, 90], axis=0)
    if clip["measured"] and clip["depth_relief"] < 1e-3:
        return "The depth is constant, as from a dead or untrained network. Check `depth`."
    if off > FAR_OFF:
        return (
            "The principal point is far from the centre, so the intrinsics may be for another "
            "image size. Give `intrinsics` in these images' pixels."
        )
    if clip["freedoms"] >= MANY_FREEDOMS:
        return (
            "No ordinary camera fits them, even one that varies from frame to frame. If the lens "
            "is a fisheye, calibrate it and give that as `intrinsics`. Else look for something "
            f"that moves, first {_where(clip)}."
        )
    if clip["zooms"] or (lens_matters and (high - low)[0] > max(0.04, abs(focal), abs(k1))):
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
        f"The cause is not known. The poses are least certain {_where(clip)}: look there for "
        "something that moves, repeated structure or blur, and leave it out by `masks` or `frames`."
    )


def _where(clip: dict[str, Any]) -> str:
    return f"at frame {clip['frames'][clip['bend_std'].argmax()]}"


def _undetermined(clip: dict[str, Any], share: float) -> str:
    if not clip["measured"] and clip["radius"] < LEAST_RADIUS:
        return (
            "There is no parallax: the camera stands still or only turns, so the rotations hold "
            "but the positions are unknown. Give depth, or move the camera sideways. To solve for "
            "an object that moves before it, hide all else with `masks`."
        )
    cause = (
        f"Too few matches, or too little parallax, hold some frames, most of all {_where(clip)}. "
        "Add frames that overlap them."
    )
    if clip["zooms"]:
        cause = (
            "The lens zooms, and this motion does not tell that from a change of speed. Give "
            "`intrinsics` for each frame, or choose `frames` of one zoom."
        )
    elif clip["focal_std"].max() > 0.03:
        cause = "This motion does not tell the focal length. Give `intrinsics`."
    return (
        f"The images do not determine the poses: they are uncertain by {share:.0%} of the path's "
        f"radius, and up to {np.degrees(clip['rotation_std'].max()):.1f}°. {cause}"
    )
