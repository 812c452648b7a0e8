"""Every public call: with a wrong type for each of its arguments, and off the default device."""

import inspect
from pathlib import Path

import pytest
import torch

import simsync_torch as ss
import simsync_training
from simsync_torch.pipeline.settings import Settings
from simsync_torch.synthetic.files import write_room
from support.networks import Shallow

pytestmark = pytest.mark.filterwarnings("ignore::simsync_torch.SimSyncWarning")

WRONG = {
    "object": object(),
    "dict": {"a": 1},
    "bytes": b"cpu",
    "nest": [[{}], "a"],
    "text": "no",
    "fraction": 0.375,
    "tensor": torch.ones(2, 2, device="cpu"),
    "none": None,
}
RIGHT = {"text": ("str", "Path"), "fraction": ("float",), "none": ("None", "Optional")}
RIGHT |= {"tensor": ("Tensor",)}
"""What an annotation has if such a value is of the right type after all."""
NO_CALLS = {
    *("SimSyncError", "SimSyncWarning", "losses", "matching", "robust", "Matcher"),
    *("Certificate", "Estimate", "Quality", "Result", "Solution"),  # only ever returned
}


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """By name: a function, keywords with which it works, and what has its signature."""
    folder = tmp_path_factory.mktemp("room")
    walk = write_room(folder / "in", 3, size=(120, 160))
    images, depth = (torch.stack(parts) for parts in zip(*(walk[n] for n in range(3)), strict=True))
    model, sift, layer = ss.SimSync(Shallow()), ss.matching.SiftMatcher(), ss.SyncLayer()
    matches, features = model.match(images), sift.detect(images[0])
    clip = {"images": images, "intrinsics": walk.intrinsics}
    out = model(**clip, matches=matches, depth=depth)
    points = {"points_i": out.points_i, "points_j": out.points_j, "weights": out.inliers.float()}
    graph, poses = points | {"edges": matches.edges}, {"true_poses": walk.poses}
    tiny = {"spec": "timm:test_resnet", "pretrained": False, "resolution": 32}
    network, result = ss.load_depth(**tiny), ss.reconstruct(folder / "in", dense="none")
    frames, matching, losses = ss.matching.FrameMatcher(), ss.matching, ss.losses

    def used_matches(edges, keypoints_i, keypoints_j, weights):  # A pytree may hold anything.
        return model(**clip, matches=ss.Matches(edges, keypoints_i, keypoints_j, weights))

    return {
        "SimSync": (ss.SimSync, {}),
        "SimSync.forward": (model.forward, clip | {"matches": matches}),
        "SimSync.match": (model.match, {"images": images}),
        "SyncLayer": (ss.SyncLayer, {}),
        "SyncLayer.forward": (layer.forward, graph),
        "SyncLayer.certify": (layer.certify, graph | {"poses": out.poses, "scales": out.scales}),
        "Matches": (used_matches, vars(matches), ss.Matches),
        "Matches.stack": (ss.Matches.stack, {"clips": [matches]}),
        "Estimate.stack": (ss.Estimate.stack, {"clips": [out]}),
        "Estimate.to": (out.to, {"dtype": torch.float64}),
        "Estimate.__getitem__": (ss.Estimate.stack([out]).__getitem__, {"index": 0}),
        "reconstruct": (ss.reconstruct, {"input": folder / "in"}, ss.reconstruct, Settings),
        "Result.save": (result.save, {"out": folder / "out"}),
        "Result.to": (result.to, {"dtype": torch.float32}),
        "dense_depth": (ss.dense_depth, clip | {"poses": walk.poses}),
        "load_depth": (ss.load_depth, tiny),
        "load_depth.forward": (network.forward, {"images": images}),
        "save_depth": (ss.save_depth, {"network": network, "path": folder / "depth.ckpt"}),
        "pose_loss": (losses.pose_loss, {"solution": out} | poses),
        "triangulation_loss": (losses.triangulation_loss, {"estimate": out} | poses),
        "reprojection_loss": (losses.reprojection_loss, {"estimate": out}),
        "photometric_loss": (losses.photometric_loss, {"estimate": out, "images": images}),
        "depth_loss": (losses.depth_loss, {"depth": out, "true_depth": depth}),
        "anchor_loss": (losses.anchor_loss, {"depth": out, "start_depth": depth}),
        "Features": (matching.Features, vars(features)),
        "FrameMatcher": (matching.FrameMatcher, {}),
        "FrameMatcher.__call__": (frames.__call__, {"images": images}),
        "FrameMatcher.detect": (frames.detect, {"image": images[0]}),
        "FrameMatcher.link": (frames.link, {"features": [features] * 2}),
        "BatchMatcher": (matching.BatchMatcher, {}),
        "BatchMatcher.__call__": (matching.BatchMatcher(max_size=96).__call__, {"images": images}),
        "SiftMatcher": (matching.SiftMatcher, {}),
        "SiftMatcher.detect": (sift.detect, {"image": images[0]}),
        "SiftMatcher.match": (sift.match, {"a": features, "b": features}),
        "KorniaSiftMatcher": (matching.KorniaSiftMatcher, {}),
        "DiskLightGlueMatcher": (matching.DiskLightGlueMatcher, {}),
        "XFeatMatcher": (matching.XFeatMatcher, {}),
        "OutlierFilter": (ss.robust.OutlierFilter, {}),
        "inlier_weights": (ss.robust.inlier_weights, points | {"noise_bound": 0.1}),
        "SimSyncModule": (simsync_training.SimSyncModule, {"depth": Shallow()}),
        "ClipDataModule": (simsync_training.ClipDataModule, {}),
        "Source": (simsync_training.Source, {"path": "room:0"}),
    }


def test_every_public_name_is_called(calls):
    modules = ss, ss.losses, ss.matching, ss.robust, simsync_training
    assert {name for module in modules for name in module.__all__} - NO_CALLS <= calls.keys()


def wrong_arguments(function, signatures):
    """Each parameter's name with each value that its annotation does not admit."""
    for signature in signatures or [function]:
        for name, parameter in inspect.signature(signature).parameters.items():
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            annotation = str(parameter.annotation) + " None" * (signature is Settings)
            annotation += " Tensor" * (signature is Settings and name == "masks")
            for kind, value in WRONG.items():
                if not any(word in annotation for word in RIGHT.get(kind, ())):
                    yield name, kind, value


def test_a_wrong_type_gives_our_error_and_nothing_else(calls, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for module in "lightglue", "xfeat", "ranking":
        monkeypatch.setattr(f"simsync_torch.matching.{module}.download", lambda *_: None)
    faults, count = [], 0
    for title, (function, keywords, *signatures) in calls.items():
        for name, kind, value in wrong_arguments(function, signatures):
            count += 1
            try:
                function(**keywords | {name: value})
                faults.append(f"{title}({name}={kind}) is taken")
            except ss.SimSyncError:
                pass
            except Exception as error:
                faults.append(f"{title}({name}={kind}) raises {error!r:.80}")
    assert not faults, "\n".join(faults)
    assert count > 1000
    assert not list(Path().iterdir())


def test_every_call_follows_its_inputs_and_not_the_default_device(calls):
    """With "meta" as the default, a tensor that is made without a device mixes with no input."""
    downloads = "DiskLightGlueMatcher", "XFeatMatcher"
    for title, (function, keywords, *_) in calls.items():
        if title not in downloads:
            with torch.device("meta"):
                found = function(**keywords)
            leaves = torch.utils._pytree.tree_leaves(found)
            if isinstance(found, ss.Result):
                with torch.device("meta"):
                    leaves = [found.poses, found.points, found.matches.edges, *found.depth]
            assert not any(getattr(leaf, "is_meta", False) for leaf in leaves), title
