"""The verdict on a result: do the poses explain the images, and do the images determine them?"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from simsync_torch.optimise.evidence import Evidence, gather_evidence
from simsync_torch.scene.plausibility import mixed_units, off_centre, short_focal_length
from simsync_torch.scene.quality import Quality
from simsync_torch.scene.scene import Scene
from simsync_torch.stages.verdict import reasons_against

_NO_LINKS = "too few matches link them to the rest. Use frames that overlap more and are sharp."
_NO_LINKS_WITH_DEPTH = (
    "too few matches with depth link them to the rest. Use frames that overlap more and are "
    "sharp, and check their depth maps and masks."
)


@dataclass(frozen=True)
class Assess:
    """It judges any solved scene, however its poses were found.

    Attributes:
        spare_share: the share of a clip's frames that may be unsolved.
    """

    spare_share: float = 0.0

    @torch.no_grad()
    def __call__(self, scene: Scene) -> Scene:
        solution, keypoints = scene.solution, scene.keypoints
        assert solution is not None, "The scene is not solved."
        solved, like = solution.solved, solution.poses
        with torch.autocast(keypoints.pixels.device.type, enabled=False):
            evidence = gather_evidence(scene)
        counts, lengths = solved.sum(1).tolist(), keypoints.lengths.tolist()
        cameras = keypoints.intrinsics.cpu(), keypoints.image_size.cpu()
        short, off = short_focal_length(*cameras).tolist(), off_centre(*cameras).tolist()
        reasons = []
        clips = _clips(evidence, solved) if evidence else [None] * len(counts)
        for clip, count, length, *suspects in zip(clips, counts, lengths, short, off, strict=True):
            lost = count < 2 or length - count > self.spare_share * length
            found = list(reasons_against(clip, lost, *suspects)) if clip and count > 1 else []
            if lost:
                found.append(
                    f"{length - count if count > 1 else length} of {length} frames have no pose: "
                    + (_NO_LINKS_WITH_DEPTH if scene.kind else _NO_LINKS)
                )
            reasons.append(found)
        for found, units in zip(reasons, mixed_units(scene), strict=True):
            found[:0] = [units] if units else []

        unknown = torch.full_like(solution.scales, torch.nan)
        figures = unknown[:, 0], unknown, unknown, unknown
        if evidence:
            errors, known = evidence.sensitivity, solved & (solved.sum(1, keepdim=True) > 1)
            stds = errors.position_std * evidence.size[:, None], errors.rotation_std.rad2deg()
            position, rotation, focal = (
                std.to(like.dtype).to(like.device).where(known, torch.nan)
                for std in (*stds, errors.focal_std)
            )
            pixels = evidence.reprojection_px.to(like.dtype).to(like.device)
            figures = pixels, position, rotation, focal
        trusted = solved.new_tensor([not found for found in reasons])
        return replace(scene, quality=Quality(trusted, reasons, *figures))


def _clips(evidence: Evidence, solved: Tensor) -> list[dict[str, Any]]:
    """The evidence on the host, by clip, with the rows of its solved frames alone."""
    parts = (
        vars(evidence)
        | vars(evidence.sensitivity)
        | {
            "solved": solved,
            "frames": torch.arange(solved.shape[1], device=solved.device).expand_as(solved),
        }
    )
    arrays = {name: part.cpu().numpy() for name, part in parts.items() if isinstance(part, Tensor)}
    return [
        {name: a[item][own] if a.ndim > 1 else a[item] for name, a in arrays.items()}
        for item, own in enumerate(arrays["solved"])
    ]
