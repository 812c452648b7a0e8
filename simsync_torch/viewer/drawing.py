"""The cameras in the scene. A layer is one node however many frames there are, to stay fluid."""

import math
from collections.abc import Callable

import numpy as np
import viser
from matplotlib.colors import to_rgb
from numpy.typing import NDArray
from trimesh.creation import icosphere
from viser.transforms import SO3

from simsync_torch.geometry.camera import Camera
from simsync_torch.plots import style
from simsync_torch.plots.views import Array
from simsync_torch.viewer.contents import Contents, Reference
from simsync_torch.viewer.pictures import picture
from simsync_torch.viewer.stage import Stage

_MOST_PICTURES, _THUMBNAIL_SIZE = 24, 160
_CAMERA_SIZE = 0.02  # From the apex to the picture's corners, on the stage.
_PICTURE_SIZE = 4 * _CAMERA_SIZE
_GREY, _RED, _GREEN, _AMBER = "#aab3bf", "#ff3b47", "#2ee07a", "#ffb020"  # For a dark ground.
_BALL_SIZE = 0.02
_ZOOMS = [step * 10**power for power in range(7) for step in (1, 2, 5)]
_FRUSTUM_EDGES = [[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]]
# Viser takes the colours of lines as linear light, and would show sRGB washed out.
_LINEAR = np.round(255 * np.linspace(0, 1, 256) ** 2.2).astype(np.uint8)


class Drawing:
    """A result with at least one solved frame, drawn into a server's scene.

    Attributes:
        layers: the nodes that can be hidden, by their labels.
        legend: sentences that explain them.
    """

    def __init__(self, scene: viser.SceneApi, contents: Contents, stage: Stage) -> None:
        self._scene, self._contents, self._solved = scene, contents, contents.solved
        self.stage, self._centres = stage, stage.poses[:, :3, 3]
        self._tints = _bytes(style.TIME(np.linspace(0, 1, len(stage.poses)))[:, :3])
        self.layers: dict[str, viser.SceneNodeHandle] = {}
        self.legend = ["The path runs from blue to orange."]

        self._world, self._rig = self._group("/world", True), self._group("/world/rig", True)
        self._draw_path()
        if contents.reference is not None:
            self._draw_reference(contents.reference)
        self._draw_cameras()
        self._draw_graph()
        self._draw_uncertainty()

    def add_pictures(self, on_click: Callable[[int], None]) -> None:
        """Hang images into cameras along the path. This reads files, so it comes last."""
        # More than one for every two of their widths would hide one another.
        for index in self._spaced(2 * _PICTURE_SIZE, _MOST_PICTURES):
            if (image := picture(self._contents.shots[index], _THUMBNAIL_SIZE)) is None:
                continue
            frustum = self._frustum(
                f"/world/rig/pictures/{index}", index, image, self._tints[index]
            )
            frustum.on_click(lambda _, index=index: on_click(index))  # type: ignore[misc]

    def select(self, index: int, image: NDArray[np.uint8] | None) -> None:
        """Show one frame's camera large, with its edges."""
        pairs, ink = self._contents.pairs, _colour("white")
        self._lines("/world/rig/graph/own", self._centres[pairs[(pairs == index).any(1)]], ink, 1.5)
        if index in self._solved:
            self._frustum("/world/rig/cameras/selected", index, image, ink)
        else:
            self._scene.remove_by_name("/world/rig/cameras/selected")

    def show(self, *, scene: bool, cameras: bool) -> None:
        """Hide everything, or only the cameras, which from inside one would cover the scene."""
        self._world.visible, self._rig.visible = scene, cameras

    def _draw_path(self) -> None:
        steps = np.column_stack([self._solved[:-1], self._solved[1:]]).astype(int)
        self.layers["Path"] = self._lines(
            "/world/rig/path", self._centres[steps], self._tints[steps], 2
        )

    def _draw_cameras(self) -> None:
        some, shots = self._spaced(2 * _CAMERA_SIZE, len(self._solved)), self._contents.shots
        corners = _CAMERA_SIZE * np.array([_corners(shots[index].camera) for index in some])
        corners = corners @ self.stage.poses[some, :3, :3].mT + self._centres[some, None]
        tints = self._tints[some].repeat(2 * len(_FRUSTUM_EDGES), axis=0).reshape(-1, 2, 3)
        self.layers["Cameras"] = self._group("/world/rig/cameras")
        self._lines(
            "/world/rig/cameras/all", corners[:, _FRUSTUM_EDGES].reshape(-1, 2, 3), tints, 1
        )
        self.layers["Thumbnails"] = self._group("/world/rig/pictures")

    def _draw_graph(self) -> None:
        pairs, dropped = self._contents.pairs, self._contents.dropped_pairs
        self.layers["Graph"] = self._group("/world/rig/graph")
        self._lines("/world/rig/graph/all", self._centres[pairs], _colour(_GREY), 1)
        self.legend.append(f"Grey: the graph's {len(pairs):,} edges.")
        if len(dropped):
            self.layers["Dropped edges"] = self._group("/world/rig/dropped")
            self._lines("/world/rig/dropped/all", self._centres[dropped], _colour(_RED), 2)
            self.legend.append(f"Red: {len(dropped):,} dropped as false.")

    def _draw_uncertainty(self) -> None:
        """A ball of three standard deviations, magnified by a round factor until it shows."""
        stds = np.array([shot.position_std for shot in self._contents.shots], float)
        known = (stds > 0) & np.isfinite(self._centres).all(1)
        if not known.any():
            return
        radii = 3 * stds[known] / self.stage.unit
        largest = _BALL_SIZE / np.quantile(radii, 0.9)
        zoom = max((factor for factor in _ZOOMS if factor <= largest), default=1)
        ball = icosphere(2 if len(radii) <= 500 else 1)
        magnified = f", magnified {zoom:,} times" * (zoom > 1)
        self.legend.append(f"Amber: three standard deviations of each position{magnified}.")
        self.layers["Uncertainty"] = self._scene.add_batched_meshes_simple(
            "/world/rig/uncertainty",
            ball.vertices,
            ball.faces,
            batched_wxyzs=np.tile([1.0, 0, 0, 0], (len(radii), 1)),
            batched_positions=self._centres[known],
            batched_scales=zoom * radii,
            batched_colors=_colour(_AMBER),
            opacity=0.55,
            lod="off",
            cast_shadow=False,
            receive_shadow=False,
            visible=False,
        )

    def _draw_reference(self, reference: Reference) -> None:
        theirs = self.stage.place(reference.positions)
        ours = self._centres[self._solved][reference.rows]
        green = _colour(_GREEN)
        self.legend.append("Green: the reference.")
        self.layers["Reference"] = self._group("/world/rig/reference", True)
        self._lines(
            "/world/rig/reference/path", np.stack([theirs[:-1], theirs[1:]], axis=1), green, 2
        )
        self._lines("/world/rig/reference/errors", np.stack([ours, theirs], axis=1), green, 1)

    def _spaced(self, apart: float, most: int) -> list[int]:
        """Solved frames at least so far apart along the path."""
        steps = np.linalg.norm(np.diff(self._centres[self._solved], axis=0), axis=1)
        walked = np.r_[0, steps.cumsum()]
        rows = np.unique(walked // max(apart, walked[-1] / most), return_index=True)[1]
        return [self._solved[row] for row in rows[:most]]

    def _group(self, name: str, visible: bool = False) -> viser.FrameHandle:
        return self._scene.add_frame(name, show_axes=False, visible=visible)

    def _frustum(
        self, name: str, index: int, image: NDArray[np.uint8] | None, colour: NDArray[np.uint8]
    ) -> viser.CameraFrustumHandle:
        x, y, z = _corners(self._contents.shots[index].camera)[3]
        return self._scene.add_camera_frustum(
            name,
            fov=2 * math.atan2(y, z),
            aspect=x / y,
            scale=_PICTURE_SIZE * np.cbrt(x * y * z / 3),  # Viser divides by this root.
            thickness=1.5,
            thickness_units="screen",
            color=colour,
            image=image,
            format="jpeg",
            wxyz=SO3.from_matrix(self.stage.poses[index, :3, :3]).wxyz,
            position=self._centres[index],
            cast_shadow=False,
            receive_shadow=False,
        )

    def _lines(
        self, name: str, ends: Array, colours: NDArray[np.uint8], width: float
    ) -> viser.LineSegmentsHandle:
        """Segments [S, 2, 3], but for those that end at an unsolved frame."""
        placed = np.isfinite(ends).all((1, 2))
        colours = _LINEAR[np.broadcast_to(colours, ends.shape)[placed]]
        return self._scene.add_line_segments(
            name, ends[placed], colours, thickness=width, thickness_units="screen"
        )


def _corners(camera: Camera) -> Array:
    """The centre of projection, and the image's corners at a distance of 1 from it."""
    x, y = camera.width / camera.fx / 2, camera.height / camera.fy / 2
    corners = np.array([[0, 0, 0], [-x, -y, 1], [x, -y, 1], [x, y, 1], [-x, y, 1]])
    return corners / math.hypot(x, y, 1)


def _colour(name: str) -> NDArray[np.uint8]:
    return _bytes(np.array(to_rgb(name)))


def _bytes(colours: Array) -> NDArray[np.uint8]:
    return np.round(255 * colours).astype(np.uint8)
