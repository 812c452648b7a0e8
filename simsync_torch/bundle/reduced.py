"""The reduced camera matrix of each clip: assembled from its blocks, and factored."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor
from torch.nn.functional import pad

from simsync_torch.bundle.problem import LENS

DENSE_ROWS = 3000
"""Up to here a clip's matrix is factored densely on the device; beyond, sparsely on the host."""

Map = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Factor:
    """A factored matrix S. Both maps give [F, d, m], and 0 for a clip whose S is not definite."""

    solve: Map  # S⁻¹ b, from b [F, d, m]
    sample: Callable[[int], Tensor]  # m draws from the normal distribution of covariance S⁻¹


class ReducedSystem:
    """Numbers each clip's unknowns: seven a frame, two a lens group, and one for all that is held.

    Args:
        pairs: [Q, 2] the frames of the blocks, the diagonal first.
        lens_groups: [B, N].
    """

    def __init__(self, pairs: NDArray[np.int64], lens_groups: Tensor) -> None:
        (self.batch, frames), device = lens_groups.shape, lens_groups.device
        groups, own = int(lens_groups.max()) + 1, LENS.start
        self.unknowns, self.size = LENS.stop if groups else own, own * frames + 2 * groups + 1
        index = (
            torch.arange(own * frames, device=device).view(frames, own).expand(self.batch, -1, -1)
        )
        lens = own * frames + 2 * lens_groups[..., None] + torch.arange(2, device=device)
        lens = lens.where(lens_groups[..., None] >= 0, self.size - 1)
        index = torch.cat([index, lens], dim=-1)[..., : self.unknowns]
        self._free = (index < self.size - 1).flatten(0, 1)
        first = self.size * torch.arange(self.batch, device=device)[:, None, None]
        self._index = (index + first).flatten(0, 1)
        self._pairs = torch.from_numpy(pairs).to(device)

    def factor(self, blocks: Tensor) -> Factor:
        """Factor the matrix of these [Q, d, d] blocks, or of their first rows and columns."""
        frames, (i, j) = len(self._index), self._pairs.unbind(-1)
        half = blocks[:, : self.unknowns, : self.unknowns]
        half = half * (self._free[i, :, None] & self._free[j, None])
        half[:frames] /= 2
        rows, columns = torch.broadcast_tensors(self._index[i, :, None], self._index[j, None])
        solve, colour = (self._dense if self.size <= DENSE_ROWS else self._sparse)(
            rows, columns, half
        )

        def by_frame(values: Tensor) -> Tensor:
            own = values.reshape(-1, values.shape[-1])[self._index] * self._free[..., None]
            return pad(own, (0, 0, 0, blocks.shape[-1] - self.unknowns))

        def solver(right: Tensor) -> Tensor:
            right = (right[:, : self.unknowns] * self._free[..., None]).flatten(0, 1)
            gathered = right.new_zeros(self.batch * self.size, right.shape[-1])
            gathered.index_add_(0, self._index.flatten(), right)
            return by_frame(solve(gathered.view(self.batch, self.size, -1)))

        def sampler(count: int) -> Tensor:
            white = torch.from_numpy(np.random.default_rng(0).standard_normal((self.size, count)))
            return by_frame(colour(white.to(blocks).expand(self.batch, -1, -1)))

        return Factor(solver, sampler)

    def _dense(self, rows: Tensor, columns: Tensor, half: Tensor) -> tuple[Map, Map]:
        """S⁻¹ and L⁻ᵀ, where S = L Lᵀ."""
        places = (rows * self.size + columns % self.size).flatten()
        matrix = half.new_zeros(self.batch * self.size**2).index_add_(0, places, half.flatten())
        matrix = matrix.view(self.batch, self.size, self.size)
        matrix = matrix + matrix.mT
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        diagonal += diagonal == 0
        lower, failures = torch.linalg.cholesky_ex(matrix)

        def colour(right: Tensor) -> Tensor:
            solution = torch.linalg.solve_triangular(lower.mT, right, upper=True)
            return solution.where(failures[:, None, None] == 0, 0)

        return lambda b: colour(torch.linalg.solve_triangular(lower, b, upper=False)), colour

    def _sparse(self, rows: Tensor, columns: Tensor, half: Tensor) -> tuple[Map, Map]:
        """The same by SuperLU. Without row exchanges, its LU is L D Lᵀ in a fill-reducing order."""
        values, *places = (part.flatten().cpu().numpy() for part in (half, rows, columns))
        matrix = sparse.csc_array((values, tuple(places)), shape=(self.batch * self.size,) * 2)
        matrix = matrix + matrix.T
        matrix = (matrix + sparse.diags_array(1.0 * (matrix.diagonal() == 0))).tocsc()
        try:
            lu = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True, "Equil": False})
        except RuntimeError:  # It is singular.
            return torch.zeros_like, torch.zeros_like

        def solve(right: Tensor) -> Tensor:
            return torch.from_numpy(lu.solve(right.flatten(0, 1).cpu().numpy())).to(half.device)

        def colour(white: Tensor) -> Tensor:
            roots = np.sqrt(abs(lu.U.diagonal()))[:, None]
            return solve(
                torch.from_numpy((lu.L @ (roots * white.flatten(0, 1).cpu().numpy()))[lu.perm_r])[
                    None
                ]
            )

        return solve, colour
