"""The 3D scene. Each layer is one node, however many frames there are, which keeps it fluid."""

import math
import os
from collections.abc import Callable

import numpy as np
import viser
from matplotlib.colors import to_rgb
from numpy.typing import NDArray
from PIL import Image
from trimesh.creation import icosphere
from viser.transforms import SO3

from simsync_torch.errors import SimSyncError
from simsync_torch.geometry.camera import Camera
from simsync_torch.io.images import read_image
from simsync_torch.plots import style, views
from simsync_torch.plots.views import Array
from simsync_torch.scene.recording import Frame
from simsync_torch.viewer.contents import Contents, Reference, Shot
from simsync_torch.viewer.stage import Stage, spacing

MOST_POINTS = 400_000
_MOST_PICTURES = 24
_LEGIBLE_EDGES = 1000  # More would bury the path, and are hidden at first.
_PICTURE_SIZE, _THUMBNAIL_SIZE = 640, 160
_CAMERA_SIZE = 0.09  # From the apex to the picture's corners, on a stage of radius 1.
_GREY, _RED, _GREEN, _AMBER = "#aab3bf", "#ff3b47", "#2ee07a", "#ffb020"  # For a dark ground.
_BALL_SIZE, _LARGEST_BALL = 0.03, 0.3  # A larger one would hide the scene, and is hidden at first.
_ZOOMS = [step * 10**power for power in range(7) for step in (1, 2, 5)]
_FRUSTUM_EDGES = [[0, 1], [0, 2], [0, 3], [0, 4], [1, 2], [2, 3], [3, 4], [4, 1]]
# Viser takes the colours of lines as linear light, and would show sRGB washed out.
_LINEAR = np.round(255 * np.linspace(0, 1, 256) ** 2.2).astype(np.uint8)


class Drawing:
    """A result with at least one solved frame, drawn into a server's scene.

    Attributes:
        layers: the nodes that can be hidden, by their labels.
        legend: sentences that explain them.
        poses: [N, 4, 4] on the stage, NaN for an unsolved frame.
        ceiling: the level at which the cloud is cut at first, to open a room.
    """

    def __init__(self, server: viser.ViserServer, contents: Contents) -> None:
        self._scene, self._contents, self._solved = server.scene, contents, contents.solved
        nowhere = np.full((4, 4), np.nan)
        poses = np.array([nowhere if shot.pose is None else shot.pose for shot in contents.shots])
        self._stage = Stage.around(poses[self._solved], contents.points)
        self.poses = self._stage.poses(poses)
        self._centres = self.poses[:, :3, 3]
        self._tints = _bytes(style.TIME(np.linspace(0, 1, len(poses)))[:, :3])
        self.layers: dict[str, viser.SceneNodeHandle] = {}
        self.legend = ["The path runs from blue to orange."]

        self._draw_cloud()
        self._rig = self._scene.add_frame("/rig", show_axes=False)
        self._draw_cameras()
        self._draw_graph()
        self._draw_uncertainty()
        if contents.reference is not None:
            self._draw_reference(contents.reference)
        self._aim(server.initial_camera)

    def add_pictures(self, on_click: Callable[[int], None]) -> None:
        """Hang images into cameras along the path. This reads files, so it comes last."""
        # A picture for every two of their widths along the path: more would hide one another.
        steps = np.linalg.norm(np.diff(self._centres[self._solved], axis=0), axis=1)
        walked = np.r_[0, steps.cumsum()]
        apart = max(2 * _CAMERA_SIZE, walked[-1] / (_MOST_PICTURES - 1))
        for row in np.unique(walked // apart, return_index=True)[1]:
            index = self._solved[row]
            if (image := picture(self._contents.shots[index], _THUMBNAIL_SIZE)) is None:
                continue
            frustum = self._frustum(f"/rig/cameras/{index}", index, image, self._tints[index], 1)
            frustum.on_click(lambda _, index=index: on_click(index))  # type: ignore[misc]

    def select(self, index: int, image: NDArray[np.uint8] | None) -> None:
        """Show one frame's camera large, with its edges."""
        pairs, ink = self._contents.pairs, _colour("white")
        self._lines("/rig/cameras/edges", self._centres[pairs[(pairs == index).any(1)]], ink, 1.5)
        if index in self._solved:
            self._frustum("/rig/cameras/selected", index, image, ink, 1.8)
        else:
            self._scene.remove_by_name("/rig/cameras/selected")

    def show_cameras(self, shown: bool) -> None:
        """Hide all but the cloud, which from inside a camera it would cover, or show it again."""
        self._rig.visible = shown

    def cut_cloud(self, height: float) -> None:
        """Hide the points above a level. The stage reaches from -1 to 1, which hides none."""
        shown = self._points[:, 2] <= (height if height < 1 else np.inf)
        self.cloud.points, self.cloud.colors = self._points[shown], self._colours[shown]

    def field_of_view(self, index: int) -> float:
        """Vertical, in radians."""
        camera = self._contents.shots[index].camera
        return 2 * math.atan2(camera.height / 2, camera.fy)

    def _draw_cloud(self) -> None:
        points, colours = self._contents.points, self._contents.colours
        if len(points) > MOST_POINTS:
            self.legend.append(f"{MOST_POINTS:,} of the {len(points):,} points are drawn.")
            chosen = np.random.default_rng(0).choice(len(points), MOST_POINTS, replace=False)
            points, colours = points[chosen], colours[chosen]
        self._points = self._stage.points(points).astype(np.float32)
        self._colours = colours
        self.layers["Cloud"] = self.cloud = self._scene.add_point_cloud(
            "/cloud",
            self._points,
            self._colours,
            point_size=float(np.clip(1.25 * spacing(self._points), 0.002, 0.012)),
            point_shape="circle",
            point_shading="flat",
            precision="float32",
        )
        # Cameras that look all round stand in a room, whose ceiling would hide everything.
        surrounded = np.linalg.norm(self.poses[self._solved, :3, 2].mean(0)) < 0.6
        eye_level = float(self._centres[self._solved, 2].max())
        self.ceiling = min(round(eye_level + 0.05, 2), 1.0) if surrounded else 1.0
        if self.ceiling < 1:
            self.cut_cloud(self.ceiling)

    def _draw_cameras(self) -> None:
        solved, shots = self._solved, self._contents.shots
        corners = _CAMERA_SIZE / 4 * np.array([_corners(shots[index].camera) for index in solved])
        corners = corners @ self.poses[solved, :3, :3].mT + self._centres[solved, None]
        tints = self._tints[solved].repeat(2 * len(_FRUSTUM_EDGES), axis=0).reshape(-1, 2, 3)
        self.layers["Cameras"] = self._scene.add_frame("/rig/cameras", show_axes=False)
        self._lines("/rig/cameras/all", corners[:, _FRUSTUM_EDGES].reshape(-1, 2, 3), tints, 1)
        steps = np.column_stack([solved[:-1], solved[1:]]).astype(int)
        self.layers["Path"] = self._lines("/rig/path", self._centres[steps], self._tints[steps], 4)

    def _draw_graph(self) -> None:
        pairs, dropped = self._contents.pairs, self._contents.dropped_pairs
        graph = self._lines("/rig/graph", self._centres[pairs], _colour(_GREY), 1)
        graph.visible = len(pairs) <= _LEGIBLE_EDGES
        self.layers["Graph"] = graph
        self.legend.append(f"Grey: the graph's {len(pairs):,} edges.")
        if len(dropped):
            lines = self._lines("/rig/dropped", self._centres[dropped], _colour(_RED), 2)
            self.layers["Dropped edges"] = lines
            self.legend.append(f"Red: {len(dropped):,} dropped as false.")

    def _draw_uncertainty(self) -> None:
        """A ball of three standard deviations, magnified by a round factor until it shows."""
        stds = np.array([shot.position_std for shot in self._contents.shots], float)
        known = (stds > 0) & np.isfinite(self._centres).all(1)
        if not known.any():
            return
        radii = 3 * stds[known] / self._stage.radius
        largest = _BALL_SIZE / np.quantile(radii, 0.9)
        zoom = max((factor for factor in _ZOOMS if factor <= largest), default=1)
        ball = icosphere(2 if len(radii) <= 500 else 1)
        magnified = f", magnified {zoom:,} times" * (zoom > 1)
        self.legend.append(f"Amber: three standard deviations of each position{magnified}.")
        self.layers["Uncertainty"] = self._scene.add_batched_meshes_simple(
            "/rig/uncertainty",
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
            visible=bool(zoom * radii.max() <= _LARGEST_BALL),
        )

    def _draw_reference(self, reference: Reference) -> None:
        theirs = self._stage.points(reference.positions)
        ours = self._centres[self._solved][reference.rows]
        green = _colour(_GREEN)
        self.legend.append("Green: the reference.")
        self.layers["Reference"] = self._scene.add_frame("/rig/reference", show_axes=False)
        self._lines("/rig/reference/path", np.stack([theirs[:-1], theirs[1:]], axis=1), green, 2)
        self._lines("/rig/reference/errors", np.stack([ours, theirs], axis=1), green, 1)

    def _aim(self, camera: viser.InitialCameraConfig) -> None:
        """Look at the centre from far enough that a square window holds every camera."""
        view, fov = views.vantage(self.poses[self._solved], 50), math.radians(40)
        centres = self._centres[self._solved] @ view.T
        needed = (abs(centres[:, :2]).max(1) + _CAMERA_SIZE) / math.tan(fov / 2) - centres[:, 2]
        camera.position = -max(2.3, needed.max()) * view[2]
        camera.fov, camera.near = fov, 0.002

    def _frustum(
        self,
        name: str,
        index: int,
        image: NDArray[np.uint8] | None,
        colour: NDArray[np.uint8],
        size: float,
    ) -> viser.CameraFrustumHandle:
        x, y, z = _corners(self._contents.shots[index].camera)[3]
        return self._scene.add_camera_frustum(
            name,
            fov=self.field_of_view(index),
            aspect=x / y,
            scale=size * _CAMERA_SIZE * np.cbrt(x * y * z / 3),  # Viser divides by this root.
            thickness=1.5,
            thickness_units="screen",
            color=colour,
            image=image,
            format="jpeg",
            wxyz=SO3.from_matrix(self.poses[index, :3, :3]).wxyz,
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


def picture(shot: Shot, size: int = _PICTURE_SIZE) -> NDArray[np.uint8] | None:
    """A frame's image, at most `size` wide and high, if its file still fits its camera."""
    if shot.image is None or not os.path.isfile(shot.image):  # noqa: PTH113 (it never raises)
        return None
    try:
        image = Image.fromarray(read_image(Frame(shot.name, 0.0, shot.camera, shot.image)))
    except SimSyncError:
        return None
    image.thumbnail((size, size))
    return np.asarray(image)


def _corners(camera: Camera) -> Array:
    """The centre of projection, and the image's corners at a distance of 1 from it."""
    x, y = camera.width / camera.fx / 2, camera.height / camera.fy / 2
    corners = np.array([[0, 0, 0], [-x, -y, 1], [x, -y, 1], [x, y, 1], [-x, y, 1]])
    return corners / math.hypot(x, y, 1)


def _colour(name: str) -> NDArray[np.uint8]:
    return _bytes(np.array(to_rgb(name)))


def _bytes(colours: Array) -> NDArray[np.uint8]:
    return np.round(255 * colours).astype(np.uint8)
