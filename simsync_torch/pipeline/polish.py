"""Bundle adjustment from the certified solution, by pycolmap's Ceres."""

from importlib.util import find_spec

from simsync_torch.errors import SimSyncError


class PolishError(SimSyncError):
    """Bundle adjustment gave nothing usable."""


def check_available() -> None:
    if find_spec("pycolmap") is None:
        raise SimSyncError("--polish needs pycolmap: pip install 'simsync-torch[colmap]'.")


def polish_reconstruction(reconstruction, progress):
    raise PolishError("it is not written yet")
