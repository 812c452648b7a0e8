"""Where things stand in the viewer: upright, and in a unit that suits it whatever the result's."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from simsync_torch.plots import views
from simsync_torch.plots.render import Eye, looking_at, opening_view
from simsync_torch.plots.views import Array
from simsync_torch.viewer.contents import Contents

DOWN = np.array([0.0, 0.0, -1.0])
_WHOLE_FIELD = np.array([0.45, 0.36])


@dataclass(frozen=True)
class Stage:
    """The viewer's world: x right, y ahead, z up, from the first camera.

    Attributes:
        unit: in the result's unit, how far the scene is from the camera that shows it best.
        poses: [N, 4, 4] on the stage, NaN for an unsolved frame.
        points: [P, 3] on the stage.
        best_frame, opening: that camera, and the view from behind it.
    """

    rotation: Array
    origin: Array
    unit: float
    poses: Array
    points: Array
    best_frame: int
    opening: Eye

    @classmethod
    def of(cls, contents: Contents) -> "Stage":
        """For a result with at least one solved frame."""
        solved, nowhere = contents.solved, np.full((4, 4), np.nan)
        poses = np.array([nowhere if shot.pose is None else shot.pose for shot in contents.shots])
        cameras = [contents.shots[index].camera for index in solved]
        fields = np.array([(c.width / c.fx / 2, c.height / c.fy / 2) for c in cameras])
        row, eye = opening_view(poses[solved], fields, contents.points)
        right, down, ahead = views.level_axes(poses[solved])
        rotation, origin = np.stack([right, ahead, -down]), poses[solved[0], :3, 3]
        stage = cls(rotation, origin, eye.distance, poses, contents.points, solved[row], eye)
        opening = Eye(stage._place_poses(eye.pose), 1.0, eye.half_field)
        placed = stage._place_poses(poses), stage.place(contents.points)
        return replace(stage, poses=placed[0], points=placed[1], opening=opening)

    @property
    def solved_poses(self) -> Array:
        return self.poses[np.isfinite(self.poses).all((1, 2))]

    def place(self, points: Array) -> Array:
        """Points [..., 3] of the result, on the stage."""
        return (points - self.origin) @ self.rotation.T / self.unit

    def whole_view(self) -> Eye:
        """From far enough to see every camera and the bulk of the cloud."""
        poses, sample = self.solved_poses, self.points[:: len(self.points) // 20_000 + 1]
        near = sample[views.foreground(KDTree(poses[:, :3, 3]).query(sample)[0])]
        axes = views.vantage(poses, 50)
        bulk = np.percentile(near @ axes.T, [2, 98], axis=0) if len(near) else near
        corners = np.concatenate([bulk, poses[:, :3, 3] @ axes.T])
        middle = (corners.min(0) + corners.max(0)) / 2
        offsets = corners - middle
        distance = max(
            1.0, 1.1 * ((abs(offsets[:, :2]) / _WHOLE_FIELD).max(1) - offsets[:, 2]).max()
        )
        return looking_at(middle @ axes, middle @ axes - distance * axes[2], DOWN, _WHOLE_FIELD)

    def path_view(self) -> Eye:
        """The opening view, from so much further back that the path round its camera is in it."""
        eye, centres = self.opening, self.solved_poses[:, :3, 3]
        near = centres[np.linalg.norm(centres - self.poses[self.best_frame, :3, 3], axis=1) < 1]
        local = (near - eye.pose[:3, 3]) @ eye.pose[:3, :3]
        back = np.clip((abs(local[:, :2]) / eye.half_field).max(1) - local[:, 2], 0, 0.7).max()
        pose = eye.pose.copy()
        pose[:3, 3] -= back * pose[:3, 2]
        return Eye(pose, eye.distance + back, eye.half_field)

    def ceiling(self) -> float:
        """A height just above the cameras if they look all round, as in a room; else infinity."""
        poses = self.solved_poses
        surrounded = np.linalg.norm(poses[:, :3, 2].mean(0)) < 0.6
        return float(poses[:, 2, 3].max()) + 0.05 if surrounded else np.inf

    def _place_poses(self, poses: Array) -> Array:
        placed = poses.copy()
        placed[..., :3, :3] = self.rotation @ poses[..., :3, :3]
        placed[..., :3, 3] = self.place(poses[..., :3, 3])
        return placed
