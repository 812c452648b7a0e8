"""The cloud and the mesh in the viewer's scene."""

import numpy as np
import viser
from numpy.typing import NDArray
from scipy.spatial import KDTree

from simsync_torch.viewer.contents import Contents
from simsync_torch.viewer.glb import unlit_glb
from simsync_torch.viewer.stage import Stage

MOST_POINTS = 1_000_000
_BANDS = 6  # A node has dots of one size, and far things have fewer points than near ones.
_SAMPLES, _LARGEST_DOT = 500, 0.012


class Surfaces:
    """Draws the mesh if there is one, and else the cloud.

    Attributes:
        layers: the nodes that can be hidden, by their labels.
        heights: the cloud's lowest and highest level on the stage, strays aside.
    """

    def __init__(self, scene: viser.SceneApi, contents: Contents, stage: Stage) -> None:
        self._scene, self._mesh, self.legend = scene, contents.mesh, list[str]()
        points, colours = stage.points.astype(np.float32), contents.colours
        if len(points) > MOST_POINTS:
            self.legend.append(f"{MOST_POINTS:,} of the {len(points):,} points are drawn.")
            chosen = np.random.default_rng(0).choice(len(points), MOST_POINTS, replace=False)
            points, colours = points[chosen], colours[chosen]
        self.heights = np.quantile(points[:, 2], [0.001, 0.999]) if len(points) else np.zeros(2)
        self.layers: dict[str, viser.SceneNodeHandle] = {
            "Cloud": scene.add_frame("/world/cloud", show_axes=False, visible=self._mesh is None)
        }
        if self._mesh is not None:
            self._vertices = stage.place(self._mesh.vertices).astype(np.float32)
            self.layers["Mesh"] = scene.add_frame("/world/mesh", show_axes=False)
        distances = KDTree(stage.solved_poses[:, :3, 3]).query(points, eps=0.5)[0]
        bands = np.array_split(np.argsort(distances), _BANDS)
        tree = KDTree(points, 32, balanced_tree=False)
        self._parts = [(points[band], colours[band]) for band in bands]
        self._sizes = [_dot_size(tree, points[band]) for band in bands]
        self.dots = [self._add_dots(band) for band in range(_BANDS)]
        self._draw_mesh(np.inf)

    def scale_dots(self, factor: float) -> None:
        for node, size in zip(self.dots, self._sizes, strict=True):
            node.point_size = factor * size

    def cut(self, height: float) -> None:
        """Hide what lies above a level of the stage."""
        for node, (points, colours) in zip(self.dots, self._parts, strict=True):
            shown = points[:, 2] <= height
            node.points, node.colors = points[shown], colours[shown]
        self._draw_mesh(height)

    def _add_dots(self, band: int) -> viser.PointCloudHandle:
        return self._scene.add_point_cloud(
            f"/world/cloud/{band}",
            *self._parts[band],
            point_size=self._sizes[band],
            point_shape="circle",
            point_shading="flat",
            precision="float32",
        )

    def _draw_mesh(self, height: float) -> None:
        if self._mesh is not None:
            faces = self._mesh.faces[(self._vertices[:, 2] <= height)[self._mesh.faces].all(1)]
            glb = unlit_glb(self._vertices, self._mesh.colours, faces)
            self._scene.add_glb("/world/mesh/faces", glb, cast_shadow=False, receive_shadow=False)


def _dot_size(tree: KDTree, points: NDArray[np.float32]) -> float:
    """The radius at which most of these points' dots meet their neighbours'."""
    gaps = tree.query(points[:: len(points) // _SAMPLES + 1], k=[5])[0].clip(max=1)
    return min(0.6 * float(np.quantile(gaps, 0.8)), _LARGEST_DOT) if len(points) else _LARGEST_DOT
