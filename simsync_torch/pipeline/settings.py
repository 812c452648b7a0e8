"""What a run is asked to do, and the stages that this adds up to."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from simsync_torch.errors import SimSyncError
from simsync_torch.io.pairs import read_pairs
from simsync_torch.matching.choices import build_matcher
from simsync_torch.matching.frame_matcher import GRAPH_NAMES, FrameMatcher
from simsync_torch.model import SimSync
from simsync_torch.sync.layer import SyncLayer


@dataclass(frozen=True)
class Settings:
    """The flags of `simsync run`. Each stage checks its own; None leaves the choice to it."""

    input: Path
    intrinsics: str | None = None
    frames: str | None = None
    depth: str | None = None
    depth_kind: Any = None
    depth_scale: float | None = None
    drop_farthest: float = 0.0
    graph: str = "auto"
    matcher: str = "sift"
    rank_by: str | None = None
    max_matches: int = 400
    robust: Any = None
    scale: Any = None
    scale_weight: float = 0.0
    solver: Any = "lowrank"
    refine: int | None = None
    device: str = "cpu"

    @property
    def depth_folder(self) -> Path | None:
        """`depth`, if it names a folder of maps and not a network."""
        if self.depth is None or self.depth.startswith(("timm:", "hf:")):
            return None
        path = Path(self.depth).expanduser()
        if not path.exists():
            raise SimSyncError(
                f"--depth {self.depth} does not exist. Give a folder of depth maps, a checkpoint, "
                "timm:NAME or hf:ID."
            )
        return path if path.is_dir() else None

    def build_model(self, network: str | None = None) -> SimSync:
        """Every stage but the matcher, which needs the frames' names."""
        # The regulariser belongs to the paper's problem, so asking for it chooses that problem.
        scale: Any = self.scale or ("free" if self.scale_weight else "staged")
        return SimSync(
            network,
            SyncLayer(scale, self.scale_weight, self.solver),
            depth_kind=self.depth_kind,
            robust=self.robust,
            refine=self.refine,
            drop_farthest=self.drop_farthest,
        ).eval()

    def build_device(self) -> torch.device:
        try:
            device = torch.device(self.device)
            torch.zeros(1, device=device).item()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0]
            message = f"--device {self.device} cannot be used: {cause} Use --device cpu."
            raise SimSyncError(message) from error
        return device

    def build_graph(self, names: list[str]) -> Any:
        """The name of a graph, or the pairs [E, 2] of a file."""
        if self.graph in GRAPH_NAMES:
            return self.graph
        if not Path(self.graph).exists():
            raise SimSyncError(
                f"--graph {self.graph} is neither a file nor one of {', '.join(GRAPH_NAMES)}."
            )
        return read_pairs(self.graph, names)

    def build_matcher(self, names: list[str], device: torch.device) -> FrameMatcher:
        return FrameMatcher(
            build_matcher(self.matcher, device),
            graph=self.build_graph(names),
            max_matches=self.max_matches,
            rank_by=self.rank_by,
        )
