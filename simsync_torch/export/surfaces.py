"""The cloud and the mesh of a result. Whatever goes wrong with them, the poses are still saved."""

from dataclasses import dataclass, field

from simsync_torch.export import folder
from simsync_torch.progress import Progress
from simsync_torch.scene.reconstruction import Reconstruction
from simsync_torch.scene.sparse import SparseModel
from simsync_torch.surface.cloud import fused_cloud, poses_of
from simsync_torch.surface.mesh import Mesh, build_mesh
from simsync_torch.surface.points import Cloud
from simsync_torch.surface.stacking import stack_clouds
from simsync_torch.surface.views import DepthViews


@dataclass
class Surfaces:
    cloud: Cloud = field(default_factory=Cloud.empty)
    mesh: Mesh | None = None
    notices: list[str] = field(default_factory=list)


def build_surfaces(
    scene: Reconstruction, model: SparseModel, with_mesh: bool, progress: Progress
) -> Surfaces:
    """In the world of the model's poses. A mesh without triangles is none."""
    found, making = Surfaces(), "The dense cloud"
    try:
        views = DepthViews(scene, poses_of(scene, model), progress)
        found.cloud, making = fused_cloud(views, progress), folder.MESH
        if with_mesh and len((mesh := build_mesh(views, found.cloud, progress)).faces):
            found.mesh = mesh
        elif with_mesh:
            why = "no surface has depth that several frames agree on"
            found.notices.append(f"No {folder.MESH} was written: {why}.")
    except Exception as error:
        found.notices.append(f"{making} was given up ({error!r}). The poses are not affected.")
    if not len(found.cloud):
        found.cloud = stack_clouds(scene, model)
    if not len(found.cloud) and len(model.points):
        found.notices.append(
            f"{folder.CLOUD} is empty: no point was seen from two places. Those in {folder.MODEL} "
            "have true directions, but no true depth."
        )
    return found
