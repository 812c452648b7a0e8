import re
from pathlib import Path

import pytest

from simsync_torch.robust import OutlierFilter
from simsync_torch.stages.plan import Plan
from simsync_torch.sync.layer import SyncLayer


def names(kind, adjust):
    stages = Plan(SyncLayer(), OutlierFilter(), kind, adjust=adjust).stages()
    return [getattr(stage, "__name__", type(stage).__name__) for stage in stages]


@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("kind", [None, "metric", "inverse"])
def test_the_manual_lists_the_stages_in_their_order(kind, adjust):
    manual = (Path(__file__).parents[2] / "docs/architecture.md").read_text("utf-8")
    listed = iter(re.findall(r"^\| `(\w+)` \|", manual, re.MULTILINE))
    assert all(name in listed for name in names(kind, adjust))
