"""What a run is asked to do, and the stages that this adds up to."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from simsync_torch.depth.factory import names_a_factory
from simsync_torch.depth.kinds import DepthKind
from simsync_torch.errors import SimSyncError
from simsync_torch.io.formats.pairs import read_pairs
from simsync_torch.matching.choices import build_matcher
from simsync_torch.matching.effort import USUAL_MATCHES, Effort
from simsync_torch.matching.frame_matcher import GRAPH_NAMES, FrameMatcher
from simsync_torch.model.simsync import NO_DEPTH, SimSync
from simsync_torch.robust.filter import Method
from simsync_torch.sync.layer import ScaleMode, Solver, SyncLayer


@dataclass(frozen=True)
class Settings:
    """The keywords of `reconstruct`. Each stage checks its own; None leaves the choice to it."""

    input: Path
    intrinsics: str | None = None
    frames: str | None = None
    depth: str | None = None
    depth_kind: DepthKind | None = None
    depth_scale: float | None = None
    drop_farthest: float = 0.0
    graph: str = "auto"
    matcher: str = "sift"
    rank_by: str | None = None
    max_matches: int | None = None
    robust: Method | None = None
    scale: ScaleMode | None = None
    scale_weight: float = 0.0
    solver: Solver = "lowrank"
    refine: int | None = None
    adjust: bool = True
    masks: str | None = None
    device: str = "cpu"

    @property
    def depth_folder(self) -> Path | None:
        """`depth`, if it names a folder of maps and not a network."""
        if self.depth is None or self.depth == NO_DEPTH or self.depth.startswith(("timm:", "hf:")):
            return None
        if names_a_factory(self.depth):
            return None
        path = Path(self.depth).expanduser()
        if not path.exists():
            raise SimSyncError(
                f"`depth={self.depth}` does not exist. Give a folder of depth maps, a checkpoint, "
                "a .pt2 file, timm:NAME, hf:ID or package.module:factory."
            )
        return path if path.is_dir() else None

    @property
    def leaves_matching_open(self) -> bool:
        """Whether nothing is said of the pairs or their matches, so that tracks may give them."""
        return self.graph == "auto" and self.rank_by is None and self.max_matches is None

    def build_model(self) -> SimSync:
        """Every stage but the network and the matcher, which depend on the input."""
        # The regulariser belongs to the paper's problem, so asking for it chooses that problem.
        scale = self.scale or ("free" if self.scale_weight else "staged")
        return SimSync(
            layer=SyncLayer(scale, self.scale_weight, self.solver),
            depth_kind=self.depth_kind,
            robust=self.robust,
            refine=self.refine,
            drop_farthest=self.drop_farthest,
            adjust=self.adjust,
        )

    def build_graph(self, names: list[str]) -> str | NDArray[np.int64]:
        """The name of a graph, or the pairs [E, 2] of a file."""
        if self.graph in GRAPH_NAMES:
            return self.graph
        if not Path(self.graph).exists():
            raise SimSyncError(
                f"`graph={self.graph}` is neither a file nor one of {', '.join(GRAPH_NAMES)}."
            )
        return read_pairs(self.graph, names)

    def build_matcher(
        self, names: list[str], device: torch.device, effort: Effort | None = None
    ) -> FrameMatcher:
        usual = effort.max_matches if effort else USUAL_MATCHES
        return FrameMatcher(
            effort.sift if effort else build_matcher(self.matcher, device),
            graph=self.build_graph(names),
            max_matches=usual if self.max_matches is None else self.max_matches,
            rank_by=self.rank_by,
            scene_only=self.adjust,
        )
