from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from torch import nn

import simsync_torch as ss
from simsync_torch.synthetic.room import render_room


@pytest.fixture(scope="module")
def room():
    return render_room(3, size=(180, 240))


@pytest.fixture(scope="module")
def matches(room):
    return ss.SimSync().match(room.images)


class Returning(nn.Module):
    depth_kind = "metric"

    def __init__(self, output):
        super().__init__()
        self.output = output

    def forward(self, images):
        return self.output


def test_confidence_weighs_a_match_by_its_two_variances(room, matches):
    trust = torch.tensor([1.0, 4, 0.01], requires_grad=True)
    given = room.images, room.intrinsics
    out = ss.SimSync()(*given, matches, room.depth, confidence=trust[:, None, None].expand(3, 2, 2))
    weights = matches.weights / (1 / trust[matches.edges]).sum(-1, keepdim=True)
    by_hand = ss.SimSync()(*given, replace(matches, weights=weights), room.depth)
    torch.testing.assert_close(out.poses, by_hand.poses)
    gradients = [torch.autograd.grad(each.poses.sum(), trust)[0] for each in (out, by_hand)]
    assert gradients[0].any()
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("wrap", [dict, lambda **parts: SimpleNamespace(**parts)])
@pytest.mark.parametrize("key", ["depth", "predicted_depth"])
def test_a_network_may_return_named_maps(room, matches, wrap, key):
    confidence = torch.full((3, 1, 4, 4), 2.0)
    network = Returning(wrap(**{key: room.depth, "confidence": confidence}))
    out = ss.SimSync(network)(room.images, room.intrinsics, matches)
    torch.testing.assert_close(out.poses, room.poses, atol=0.02, rtol=0)
    torch.testing.assert_close(out.confidence, confidence[:, 0])
    with pytest.raises(ss.SimSyncError, match="without depth"):
        ss.SimSync(Returning(wrap(logits=room.depth)))(room.images, room.intrinsics, matches)


def test_the_kind_of_depth_is_found_through_wrappers(room):
    parallel = nn.DataParallel(Returning(room.depth))
    for network in parallel, torch.compile(parallel, backend="eager"):
        assert ss.SimSync(network).depth_kind == "metric"


@pytest.mark.parametrize("kind", ["metric", "inverse"])
def test_nothing_under_a_mask_reaches_the_result_or_gets_a_gradient(room, kind):
    masks = torch.ones(3, 90, 120, dtype=torch.bool)
    masks[:, 60:] = False
    model, maps = (
        ss.SimSync(depth_kind=kind, refine=0),
        room.depth ** (1 if kind == "metric" else -1),
    )
    images, spoilt = room.images.clone(), maps.clone()
    images[..., 120:, :], spoilt[:, 120:] = images[0, :, :60], 7
    out = model(images, room.intrinsics, depth=spoilt.requires_grad_(), masks=masks)
    clean = model(room.images, room.intrinsics, depth=maps, masks=masks.float())
    assert torch.equal(out.poses, clean.poses)
    assert out.solved.all()
    assert out.matches.keypoints_i[..., 1].max() < 120
    assert not out.depth[:, 120:].any()
    ss.losses.reprojection_loss(out).backward()
    assert spoilt.grad[:, :120].any()
    assert not spoilt.grad[:, 120:].any()


def test_masks_also_apply_to_matches_that_are_passed_in(room, matches):
    masks = (torch.arange(240) >= 100).expand(180, -1)
    out = ss.SimSync()(room.images, room.intrinsics, matches, room.depth, masks=masks)
    assert matches.keypoints_j[out.inliers][:, 0].min() >= 99.5
    with pytest.raises(ss.SimSyncError, match="masks has shape"):
        ss.SimSync()(
            room.images, room.intrinsics, matches, room.depth, masks=masks.expand(2, -1, -1)
        )
