"""The SDP solved for inference by MOSEK, Clarabel or SCS, through cvxpy."""

import copy
import importlib.util
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from torch import Tensor

from simsync_torch.errors import SimSyncError
from simsync_torch.sync.rigidity import Setup
from simsync_torch.sync.solvers.sdp import Model, build_model, model_data

OPTIONS: dict[str, dict[str, Any]] = {
    # MOSEK calls a solution "unknown" when it stalls near the optimum. Such an X is still worth
    # rounding, since the certificate does not rest on any status.
    "mosek": {"accept_unknown": True, "mosek_params": {"MSK_DPAR_INTPNT_CO_TOL_REL_GAP": 1e-9}},
    "clarabel": {},
    "scs": {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 20_000},
}
OTHER_SOLVERS = 'or use solver="lowrank" or solver="clarabel", which need no licence.'


def solve_gram(setup: Setup, solver: str) -> Tensor:
    """[B, 3N, 3N]: each item's X, and NaN where the solver gave none."""
    if solver == "mosek" and importlib.util.find_spec("mosek") is None:
        raise SimSyncError(
            'solver="mosek" needs the package mosek, which is not installed. '
            f'Run pip install ".[mosek]" in your clone and get a licence, {OTHER_SOLVERS}'
        )
    model = build_model(setup.problem.graph.shape[1], setup.problem.free_scales)
    data = [values.detach().cpu().numpy() for values in model_data(setup)]
    grams = [_solve(model, item, solver) for item in zip(*data, strict=True)]
    return torch.from_numpy(np.stack(grams)).to(setup.moments.device)


def _solve(model: Model, values: tuple[np.ndarray, ...], solver: str) -> np.ndarray:
    for parameter, value in zip(model.parameters, values, strict=True):
        parameter.value = value
    failed = np.full(model.gram.shape, np.nan)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # The solver is always named: left to choose, cvxpy takes MOSEK, licensed or not.
            options = copy.deepcopy(OPTIONS[solver])
            model.problem.solve(solver=solver.upper(), ignore_dpp=True, warm_start=False, **options)
    except cp.SolverError:
        return failed
    except Exception as error:
        if type(error).__module__.partition(".")[0] != "mosek":
            raise
        raise _mosek_error(error) from error
    return model.gram.value if model.problem.status in cp.settings.SOLUTION_PRESENT else failed


def _mosek_error(error: Exception) -> SimSyncError:
    code = getattr(error, "errno", None)
    if any(word in str(code) for word in ("license", "flexlm")):
        return SimSyncError(
            f'solver="mosek" is installed, but has no valid licence ({code}). Put a licence at '
            f"~/mosek/mosek.lic or name it in MOSEKLM_LICENSE_FILE, {OTHER_SOLVERS}"
        )
    return SimSyncError(f'solver="mosek" failed: {error}. Put that right, {OTHER_SOLVERS}')
