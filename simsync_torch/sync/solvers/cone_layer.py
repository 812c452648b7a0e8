"""The SDP as a `CvxpyLayer`, differentiated through the cone program."""

import functools
import threading
import warnings

import torch
from cvxpylayers.torch import CvxpyLayer
from diffcp import SolverError
from torch import Tensor

from simsync_torch.sync.rigidity import Setup
from simsync_torch.sync.solvers.sdp import build_model, model_data

# SCS's default accuracy leaves gradients 1e-4 off. With Clarabel, diffcp's are wrong outright.
OPTIONS = {"solve_method": "SCS", "eps": 1e-9, "max_iters": 20_000}
_compiling = threading.Lock()


@functools.lru_cache(maxsize=32)
def compiled(num_frames: int, free_scales: bool) -> CvxpyLayer:
    """Kept here, not in a `SyncLayer`, so that layers can still be copied and pickled."""
    model = build_model(num_frames, free_scales)
    with torch.inference_mode(False):
        return CvxpyLayer(model.problem, model.parameters, [model.gram], solver_args=OPTIONS)


def solve_gram(setup: Setup) -> Tensor:
    """[B, 3N, 3N]: each item's X, differentiable, and NaN if the solver gave none."""
    data = [values.cpu() for values in model_data(setup)]
    if data[0].requires_grad:
        # A degenerate item has no cone derivative. It uses the implicit one, and must add no NaN.
        data[0].register_hook(lambda grad: None if grad is None else grad.nan_to_num(0, 0, 0))
    with torch.device("cpu"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solved/Inaccurate")
        with _compiling:
            layer = compiled(setup.problem.graph.shape[1], setup.problem.free_scales)
        try:
            (gram,) = layer(*data)
        except SolverError:
            gram = torch.full_like(data[0], torch.nan)
    return gram.to(setup.moments.device)
