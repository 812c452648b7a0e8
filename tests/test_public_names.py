"""A name that is listed here has been released. Add to the lists; never remove from them."""

import importlib
from pathlib import Path

import pytest

PUBLIC = {
    "simsync_torch": """
        Certificate Estimate Matches Quality Result SimSync SimSyncError SimSyncWarning
        Solution SyncLayer dense_depth load_depth losses matching reconstruct robust save_depth""",
    "simsync_torch.losses": """
        anchor_loss depth_loss photometric_loss pose_loss reprojection_loss triangulation_loss""",
    "simsync_torch.matching": """
        BatchMatcher DiskLightGlueMatcher Features FrameMatcher KorniaSiftMatcher Matcher
        SiftMatcher
        XFeatMatcher""",
    "simsync_torch.robust": "OutlierFilter inlier_weights",
    "simsync_training": "ClipDataModule SimSyncModule Source",
}


@pytest.mark.parametrize(("name", "names"), PUBLIC.items(), ids=list(PUBLIC))
def test_exactly_the_documented_names_are_public(name, names):
    module = importlib.import_module(name)
    manual = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
    assert sorted(module.__all__) == sorted(names.split())
    for public in module.__all__:
        assert getattr(module, public).__doc__
        assert f"`{public}`" in manual
