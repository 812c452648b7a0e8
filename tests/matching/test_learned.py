"""The matchers and the ranking that run networks. Nothing here downloads weights."""

import copy
import pickle
from dataclasses import replace
from urllib.error import URLError

import kornia.feature
import pytest
import timm
import torch

from simsync_torch.errors import SimSyncError
from simsync_torch.matching import (
    DiskLightGlueMatcher,
    FrameMatcher,
    KorniaSiftMatcher,
)
from simsync_torch.matching.choices import build_matcher
from support.landmarks import Street, no_features, transfer_errors


def offline(*args, **kwargs):
    raise URLError("no route to host")


@pytest.fixture
def random_weights(monkeypatch):
    """Networks of the real classes with random weights, and a LightGlue that accepts any score."""
    light_glue, create_model = kornia.feature.LightGlue, timm.create_model

    def small_glue(features):
        width = light_glue.features[features]["input_dim"]
        return light_glue(None, input_dim=width, n_layers=1, filter_threshold=0.0)

    monkeypatch.setattr(kornia.feature.DISK, "from_pretrained", classmethod(lambda cls, _: cls()))
    monkeypatch.setattr(kornia.feature, "LightGlue", small_glue)
    monkeypatch.setattr(
        timm, "create_model", lambda name, **kw: create_model(name, **kw | {"pretrained": False})
    )
    torch.manual_seed(0)


def test_kornias_sift_agrees_with_the_true_geometry_in_any_mode(room):
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        matcher = FrameMatcher(KorniaSiftMatcher(max_features=256, max_size=200))
        matches = pickle.loads(pickle.dumps(matcher))(room.images[:2])
    errors = transfer_errors(matches, room)
    assert len(errors) > 60
    assert errors.median() < 0.6


def test_disk_keypoints_come_back_in_the_original_pixels(random_weights, room):
    matcher = DiskLightGlueMatcher(max_features=64, max_size=80)
    small = torch.nn.functional.interpolate(
        room.images[:1] / 255, (60, 80), mode="bilinear", antialias=True
    )[0]
    expected = (matcher.detect(small).keypoints + 0.5) * 4 - 0.5
    assert len(expected) > 20
    torch.testing.assert_close(matcher.detect(room.images[0]).keypoints, expected)


def test_lightglue_finds_shuffled_features_again(random_weights):
    state = torch.get_rng_state()
    matcher = copy.deepcopy(DiskLightGlueMatcher())
    assert torch.equal(torch.get_rng_state(), state)
    a = Street([0]).features[0]
    a = replace(a, descriptors=3 * torch.randn(len(a), 128))
    order = torch.randperm(len(a))
    b = replace(a, keypoints=a.keypoints[order], descriptors=a.descriptors[order])
    i, j = matcher.match(a, b).T
    assert len(i) > 40
    assert torch.equal(order[j], i)
    assert matcher.match(a, no_features()).shape == (0, 2)


def test_disk_and_lightglue_run_inside_a_frame_matcher(random_weights, room):
    with torch.autocast("cpu"), torch.device("meta"):
        matcher = FrameMatcher(DiskLightGlueMatcher(max_features=64, max_size=80), verify=False)
        matches = matcher(room.images[:1].expand(2, -1, -1, -1))
    assert matches.edges.tolist() == [[0, 1]]
    assert matches.keypoints_i.dtype == torch.float32


@pytest.mark.parametrize(
    ("owner", "name", "message"),
    [(kornia.feature.DISK, "from_pretrained", "DISK"), (kornia.feature, "LightGlue", "LightGlue")],
)
def test_a_failed_download_names_the_cause_and_a_way_out(
    random_weights, monkeypatch, owner, name, message
):
    monkeypatch.setattr(owner, name, offline)
    with pytest.raises(SimSyncError, match=f"{message}.*no route to host.*SIFT"):
        build_matcher("disk-lightglue")


def test_an_encoder_that_cannot_be_loaded_is_named(monkeypatch):
    monkeypatch.setattr(timm, "create_model", offline)
    with pytest.raises(SimSyncError, match=r"timm:resnet18.*no route to host"):
        FrameMatcher(rank_by="timm:resnet18")


def test_unknown_matchers_and_devices_are_refused():
    with pytest.raises(SimSyncError, match="kornia-sift"):
        build_matcher("orb")
    with pytest.raises(SimSyncError, match="device"):
        build_matcher("kornia-sift", "abacus")


def test_matches_with_unlike_embeddings_are_dropped_first():
    street = Street([0, 0.1])
    a, b = (
        replace(features, embeddings=torch.eye(200)[seen])
        for features, seen in zip(street.features, street.landmarks, strict=True)
    )
    odd = torch.from_numpy(street.landmarks[1] % 2 == 1)
    b.embeddings[odd] *= -1
    kept = FrameMatcher(max_matches=15).link([a, b]).indices[0, :, 1]
    assert len(kept) == 15
    assert not odd[kept].any()


@pytest.mark.parametrize("encoder", ["test_resnet", "test_vit"])
def test_embeddings_follow_the_scene_when_the_image_shifts(random_weights, room, encoder):
    matcher = FrameMatcher(rank_by=f"timm:{encoder}")
    image = room.images[0]
    with torch.autocast("cpu"), torch.device("meta"):
        a, b = (matcher.detect(image[:, 32:192, left : left + 160]) for left in (0, 64))
    i, j = matcher.link([a, b]).indices[0].T
    at_a, at_b = a.embeddings[i].float(), b.embeddings[j].float()
    true, false = (torch.cosine_similarity(at_a, other) for other in (at_b, at_b.roll(7, 0)))
    assert (true > false).float().mean() > 0.8


def test_xfeat_takes_its_weights_from_a_file_and_matches_an_image_with_itself(room, tmp_path):
    torch.manual_seed(0)
    torch.save(kornia.feature.XFeat().net.state_dict(), tmp_path / "xfeat.pt")
    matcher = build_matcher(f"xfeat:{tmp_path / 'xfeat.pt'}")
    features = matcher.detect(room.images[0])
    assert features.keypoints.shape[1:] == (2,) and features.descriptors.shape[1:] == (64,)
    landmarks = Street([0]).features[0]
    assert torch.equal(*matcher.match(landmarks, landmarks).T)


def test_xfeat_without_its_weights_names_the_way_to_give_them(monkeypatch, tmp_path):
    monkeypatch.setattr(kornia.feature.XFeat, "from_pretrained", offline)
    for name in "xfeat", f"xfeat:{tmp_path / 'missing.pt'}":
        with pytest.raises(SimSyncError, match="xfeat:FILE"):
            build_matcher(name)
