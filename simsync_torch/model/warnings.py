"""What a model says once about a call that it answers all the same."""

import warnings

import torch
from torch import Tensor

from simsync_torch.errors import SimSyncWarning
from simsync_torch.model.estimate import Estimate
from simsync_torch.model.network import FARTHEST, NOT_FINITE
from simsync_torch.scene.observations import Observations
from simsync_torch.scene.plausibility import is_flat, off_centre, short_focal_length

_RESIZED = 0.2
"""A principal point this far off along both axes is a crop's, or that of another image size."""

_MESSAGES = {
    "nan": NOT_FINITE,
    "diverged": f"The depth network returned depth outside {1 / FARTHEST:.0e} to {FARTHEST:.0e}, "
    "and such pixels count as holes. It has probably diverged: lower its learning rate.",
    "range": "images has values outside [0, 1], which a depth network does not expect. Divide by "
    "255, or undo the normalisation.",
    "focal": "intrinsics has a focal length below a tenth of the image's side. Give it in pixels, "
    "not divided by the image's size.",
    "centre": "intrinsics has its principal point far from the centre, and the poses do not fit "
    "the images. If the images were resized, scale the intrinsics with them.",
    "flat": "The depth is constant or empty in most frames, as from a dead or untrained network. "
    "Check the network's output, and its depth_kind.",
    "failed": "Bundle adjustment did not improve the poses, so they are the layer's own. "
    "`adjusted` marks such clips.",
}


@torch.no_grad()
def warn_once(
    said: set[str],
    images: Tensor,
    depth: Tensor | None,
    given: Observations,
    out: Estimate,
    faults: dict[str, Tensor],
) -> set[str]:
    """Name each cause that is not among those `said`, with the first clip that shows it.

    Returns all causes that the call shows, the network's `faults` included.
    """
    cameras, present = (given.intrinsics, given.image_size), given.num_frames
    assert present is not None
    real = torch.arange(images.shape[-4], device=present.device) < present[:, None]
    signs = faults | {
        "focal": short_focal_length(*cameras),
        "centre": off_centre(*cameras) > _RESIZED,
    }
    if images.is_floating_point():  # With the slack of the matcher's own check.
        values = (images[..., ::4, ::4] - 0.5).abs().amax((-3, -2, -1))
        signs["range"] = (~(values <= 1) & real).any(1)
    if depth is not None:  # A few pixels clear nearly all maps, at a fraction of the cost.
        signs["flat"] = _mostly_flat(depth[..., ::8, ::8], real)
    if out.adjusted is not None:
        signs["failed"] = ~out.adjusted & (out.solved.sum(1) > 1)
    found = dict(zip(signs, torch.stack(list(signs.values())).cpu().numpy(), strict=True))
    if depth is not None and "flat" not in said and found["flat"].any():
        found["flat"] = _mostly_flat(depth, real).cpu().numpy()
        for fault in faults:
            found["flat"] &= ~found[fault]
    found["centre"] &= ~found["focal"]
    if "centre" not in said and found["centre"].any():
        found["centre"] &= ~out.quality.trusted.cpu().numpy()
    for cause, clips in found.items():
        if cause not in said and clips.any():
            said.add(cause)
            where = f" (Clip {clips.argmax()} is the first.)" * (len(clips) > 1)
            message = f"{_MESSAGES[cause]}{where} Check `quality`: this is said only once."
            warnings.warn(message, SimSyncWarning, stacklevel=3)
    return {cause for cause, clips in found.items() if clips.any()}


def _mostly_flat(depth: Tensor, real: Tensor) -> Tensor:
    return 2 * (is_flat(depth) & real).sum(1) > real.sum(1)
