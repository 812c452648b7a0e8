"""What report.json says of a result."""

from importlib.metadata import version
from pathlib import Path

import numpy as np

from simsync_torch.export import folder
from simsync_torch.export.images import seen_from
from simsync_torch.scene.quality import Quality
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.recording import Frame, Recording
from simsync_torch.scene.sparse import SparseModel


def describe(reconstruction: Reconstruction, notices: list[str]) -> dict[str, object]:
    frames, edges, solved = reconstruction.frames, reconstruction.edges, reconstruction.solved
    used = reconstruction.inliers.any(1) & solved[edges].all(1)
    quality = reconstruction.quality
    pairs = np.unique(edges[used], axis=0)
    return {
        "simsync_version": version("simsync-torch"),
        "certificate": {**vars(reconstruction.certificate), "trajectory": folder.TRAJECTORY},
        "quality": {
            "trusted": quality.trusted,
            "reasons": quality.reasons,
            "median_reprojection_error_px": quality.median_reprojection_error_px,
        },
        "notices": [*reconstruction.notices, *notices],
        "settings": reconstruction.settings,
        "seconds": {stage: round(value, 3) for stage, value in reconstruction.seconds.items()},
        "input_frames": reconstruction.input_count,
        "graph": {
            "edges": len(pairs),
            "pairs": pairs,
            "inlier_matches": reconstruction.inliers[used].sum(),
        },
        "dropped_edges": [
            [frames[i].name, frames[j].name]
            for i, j in np.unique(edges[reconstruction.false_edges], axis=0)
        ],
        "frames": [
            {
                "name": frame.name,
                "index": frame.index,
                "timestamp": frame.timestamp,
                **({"quarter_turns": frame.quarter_turns} if frame.quarter_turns else {}),
                "solved": solved[i],
                "scale": reconstruction.scales[i],
                **(
                    _describe_solved(frame, quality, i)
                    if solved[i]
                    else {"reason": reconstruction.reasons[i]}
                ),
            }
            for i, frame in enumerate(frames)
        ],
    }


def describe_source(recording: Recording | None, out: Path) -> dict[str, object]:
    """The video, or the folder that the frames' names are relative to, as seen from `out`."""
    source = None if recording is None else recording.image_root or recording.source
    return {"source": None if source is None else seen_from(out, source).as_posix()}


def _describe_solved(frame: Frame, quality: Quality, index: int) -> dict[str, object]:
    camera = frame.camera
    assert camera is not None
    return {
        "intrinsics": [camera.fx, camera.fy, camera.cx, camera.cy],
        "position_std": quality.position_std[index],
        "rotation_std_deg": quality.rotation_std_deg[index],
    }


def describe_model(model: SparseModel, images: Path | None, polished: bool) -> dict[str, object]:
    errors = model.reprojection_errors()
    return {
        "trajectory": folder.POLISHED_TRAJECTORY if polished else folder.TRAJECTORY,
        "image_folder": images and images.as_posix(),
        "points": len(model.points),
        "observations": len(errors),
        "median_reprojection_error_px": np.median(errors) if len(errors) else None,
    }
