import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # The workers already fill the cores,
    os.environ["OMP_NUM_THREADS"] = "1"  # also for the programs that tests start.


@pytest.fixture(scope="session")
def data():
    """The folder of real sequences, which is not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("SIMSYNC_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real sequences in {folder}: set SIMSYNC_DATA to their folder")
    return folder
