"""A recording's cameras on their way into the stages and out again, and what to say of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from simsync_torch.geometry.camera import Camera
from simsync_torch.geometry.deviation import by_name
from simsync_torch.optimise.camera import FREEDOMS
from simsync_torch.scene.recording import Frame
from simsync_torch.scene.scene import Scene

UNDETERMINED_FOCAL = 0.03  # relative standard deviation


def lens_groups(frames: Sequence[Frame]) -> list[int]:
    """Frames whose guessed cameras are equal are taken for one camera's. −1 marks a given one."""
    numbers: dict[Camera, int] = {}
    guessed = (f.camera if f.camera_origin != "given" else None for f in frames)
    return [numbers.setdefault(camera, len(numbers)) if camera else -1 for camera in guessed]


def estimated(frames: Sequence[Frame], groups: list[int], scene: Scene) -> list[Frame]:
    """The frames with the cameras that were found. A camera has no place for a rolling shutter."""
    if scene.lens is None:
        return list(frames)
    lens, freed = by_name(scene.lens), _freed(scene)
    radial = lens["k1"][:, 0].tolist(), (lens["k2"][:, 0] * ("lens" in freed)).tolist()
    each = zip(frames, groups, scene.keypoints.intrinsics[0].tolist(), *radial, strict=True)
    return [
        replace(f, camera=replace(f.camera, fx=fx, fy=fy, cx=cx, cy=cy, distortion=(k1, k2)))
        if f.camera and (group >= 0 or freed)
        else f
        for f, group, ((fx, _, cx), (_, fy, cy), _), k1, k2 in each
    ]


def shutters(scene: Scene) -> NDArray[np.float64] | None:
    """[N, 3] how each frame turns while its rows are read, if the images show that."""
    if scene.lens is None or "rolling shutter" not in _freed(scene):
        return None
    return by_name(scene.lens)["shutter"].cpu().double().numpy()


def notices(
    stated: Sequence[Frame], found: Sequence[Frame], groups: list[int], scene: Scene
) -> Iterator[str]:
    """What was estimated of the cameras, and how they differ from what was assumed."""
    assert scene.quality is not None
    stds, freed = scene.quality.focal_std[0].numpy(), _freed(scene)
    rows = [i for i, f in enumerate(found) if f.camera and np.isfinite(stds[i])]
    cameras = [camera for i in rows if (camera := found[i].camera)]
    if not rows:
        return
    guessed = {
        groups[i]: (c, stds[i]) for i, c in zip(rows, cameras, strict=True) if groups[i] >= 0
    }
    if "zoom" in freed:
        lengths = [camera.fx for camera in cameras]
        yield (
            f"The focal length changes between {min(lengths):.0f} and {max(lengths):.0f} pixels, "
            "as when a lens zooms, so each frame has its own."
        )
    else:
        yield from _focal_lengths(list(guessed.values()))
    if "stabilisation" in freed:
        reach = np.ptp([(camera.cx, camera.cy) for camera in cameras], axis=0).max()
        yield (
            f"The principal point wanders over {reach:.0f} pixels, as under electronic "
            "stabilisation, so each frame has its own."
        )
    if (rolling := shutters(scene)) is not None:
        turns = np.linalg.norm(rolling[rows], axis=1)
        most = np.degrees(turns * [camera.height / camera.fy for camera in cameras]).max()
        yield (
            f"The camera turns by up to {most:.1f}° while its rows are read: a rolling shutter. "
            "Each pose is that of the principal point's row. The exported cameras have no place "
            "for it."
        )
    first, given = cameras[0], stated[rows[0]].camera
    k1, k2, *_ = *first.distortion, 0, 0
    if "lens" in freed and given and groups[rows[0]] < 0:
        focal = (
            ""
            if "zoom" in freed or f"{first.fx:.1f}" == f"{given.fx:.1f}"
            else f"a focal length of {first.fx:.1f} pixels for {given.fx:.1f}, and "
        )
        yield (
            f"The images ask for other intrinsics than were given: {focal}the radial distortion "
            f"k1 = {k1:.3f}, k2 = {k2:.3f}. The result has those."
        )
    elif "lens" in freed:
        yield f"The lens also needs a radial distortion k2, of {k2:.3f}."
    if "aspect" in freed:
        yield f"The pixels are not square, as if squeezed: fy / fx is {first.fy / first.fx:.3f}."


def _focal_lengths(found: list[tuple[Camera, float]]) -> list[str]:
    if len(found) > 3:
        lengths = [camera.fx for camera, _ in found]
        return [
            f"Estimated the focal lengths of {len(found)} cameras: {min(lengths):.0f} to "
            f"{max(lengths):.0f} pixels, to within {max(std for _, std in found):.1%}."
        ]
    return [
        f"This motion does not determine the focal length, so {camera.fx:.0f} pixels is little "
        "more than a guess, and the scene may be stretched. Give `intrinsics`."
        if std > UNDETERMINED_FOCAL
        else f"Estimated a focal length of {camera.fx:.1f} ± {std * camera.fx:.1f} pixels, and a "
        f"radial distortion k1 of {(*camera.distortion, 0)[0]:.3f}."
        for camera, std in found
    ]


def _freed(scene: Scene) -> set[str]:
    marks = [False] * len(FREEDOMS) if scene.freed is None else scene.freed[0].tolist()
    return {name for name, free in zip(FREEDOMS, marks, strict=True) if free}
