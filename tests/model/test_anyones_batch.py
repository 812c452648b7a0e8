"""What a researcher's own network and data loader give the model."""

import copy
import warnings

import pytest
import torch
from torch import nn

import simsync_torch as ss
from simsync_torch.synthetic.room import render_room
from support.networks import Normalised

pytestmark = pytest.mark.filterwarnings("ignore::simsync_torch.SimSyncWarning")
LENGTHS = [3, 2]


@pytest.fixture(scope="module")
def room():
    return render_room(3, size=(120, 160))


@pytest.fixture(scope="module")
def matches(room):
    return [ss.SimSync().match(room.images[:length]) for length in LENGTHS]


def clips(tensor):
    return [tensor[:length] for length in LENGTHS]


def padded(tensor, filler):
    return torch.stack([tensor, torch.cat([tensor[:2], torch.full_like(tensor[:1], filler)])])


def test_cameras_that_could_be_the_clips_or_the_frames_get_a_warning_with_both_spellings(
    room, matches
):
    def solve(intrinsics):
        twice = (part[:2].expand(2, *part[:2].shape) for part in (room.images, room.depth))
        return ss.SimSync()(next(twice), intrinsics, ss.Matches.stack(matches[1:] * 2), next(twice))

    cameras = room.intrinsics.repeat(2, 1, 1)
    with warnings.catch_warnings(action="error", category=ss.SimSyncWarning):
        solve(cameras)
        cameras[1, :2, :2] *= 1.01
        solve(cameras[:, None])
        solve(cameras[None])
    with pytest.warns(ss.SimSyncWarning, match=r"\[B, 1, 3, 3\].*\[1, N, 3, 3\]"):
        solve(cameras)


def test_a_bound_that_could_be_the_clips_or_the_edges_gets_one_too():
    points = torch.randn(2, 2, 9, 3)
    with pytest.warns(ss.SimSyncWarning, match=r"\[B, 1, 1\].*\[E, 1\]"):
        ss.robust.inlier_weights(points, points, torch.tensor([0.1, 0.2]))


def test_what_stands_in_padding_frames_changes_no_value_gradient_or_statistic(room, matches):
    start, found = Normalised(), []
    for filler in 0.5, torch.nan:
        model = ss.SimSync(copy.deepcopy(start))
        images, cameras = padded(room.images / 255, filler), room.intrinsics.repeat(2, 3, 1, 1)
        cameras[1, 2] = filler
        out = model(images, cameras, ss.Matches.stack(matches), num_frames=LENGTHS)
        ss.losses.pose_loss(out, padded(room.poses, filler)).backward()
        gradient = model.network.encoder[0].weight.grad
        found.append([out.depth, out.poses, gradient, model.network.encoder[1].running_mean])
    assert gradient.any()
    torch.testing.assert_close(*found, atol=0, rtol=0)


def test_a_list_of_clips_is_a_padded_batch_and_each_clip_has_its_own_loss(room, matches):
    model = ss.SimSync(Normalised()).eval()
    out = model(clips(room.images), [room.intrinsics] * 2)
    assert out.solved.tolist() == [[True] * 3, [True, True, False]]
    assert torch.equal(out.matches.weights, model.match(clips(room.images)).weights)
    alone = model(room.images[:2], room.intrinsics, matches[1])
    torch.testing.assert_close(out.poses[1, :2], alone.poses, atol=1e-3, rtol=0)

    losses = ss.losses
    references = {losses.pose_loss: room.poses, losses.triangulation_loss: room.poses}
    references |= {losses.depth_loss: room.depth, losses.anchor_loss: room.depth}
    for loss, reference in references.items():
        each = loss(out, clips(reference), reduction="none")
        assert each.shape == (2,)
        assert each[1].item() == pytest.approx(loss(alone, reference[:2]).item(), rel=0.02)
    each = losses.reprojection_loss(out, reduction="none")
    torch.testing.assert_close(each.mean(), losses.reprojection_loss(out))


def test_further_outputs_come_back_with_the_clips_axes_and_their_gradients(room, matches, tmp_path):
    model = ss.SimSync(Normalised(), chunk_size=2).eval()
    out = model(clips(room.images), room.intrinsics, matches)
    expected = model.network(room.images[:2] / 255)
    assert out.extras.keys() == {"features", "summary"}
    torch.testing.assert_close(out[1].extras["features"][:2], expected["features"])
    assert out.extras["summary"].shape == (2, 3, 4)
    assert out.extras["summary"].requires_grad
    torch.save(out.detach().to(torch.float64), tmp_path / "out.pt")
    stacked = ss.Estimate.stack(list(torch.load(tmp_path / "out.pt")))
    torch.testing.assert_close(stacked.extras["summary"], out.extras["summary"].double())


class Spoilt(nn.Module):
    """True depth, times a factor that the last frames get wrong."""

    def __init__(self, depth, factor):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(depth.shape[-2:]))
        self.depth = torch.cat([depth, factor * depth[:2]])

    def forward(self, images):
        return self.gain * self.depth


@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize(
    ("factor", "word"), [(torch.nan, "NaN"), (1e20, "diverged"), (1e-30, "diverged")]
)
def test_a_diverged_clip_is_named_and_spares_the_batch(room, matches, factor, word, adjust):
    model = ss.SimSync(Spoilt(room.depth, factor), adjust=adjust)
    with pytest.warns(ss.SimSyncWarning, match=rf"{word}.*Clip 1"):
        out = model(clips(room.images), room.intrinsics, matches)
    torch.testing.assert_close(out.poses[0], room.poses, atol=0.03, rtol=0)
    ss.losses.pose_loss(out, clips(room.poses)).backward()
    assert model.network.gain.grad.isfinite().all()


def test_matches_and_depth_need_no_images(room, matches):
    model = ss.SimSync()
    expected = model(room.images, room.intrinsics, matches[0], room.depth).poses
    out = model(intrinsics=room.intrinsics, matches=matches[0], depth=room.depth)
    torch.testing.assert_close(out.poses, expected)
    assert out.quality.trusted
    larger = room.depth.repeat_interleave(2, 1).repeat_interleave(2, 2)
    for maps in room.depth[:, ::2, ::2], larger:
        with pytest.raises(ss.SimSyncError, match="image_size"):
            model(None, room.intrinsics, matches[0], maps)
    out = model(None, room.intrinsics, matches, clips(larger), image_size=(120, 160))
    torch.testing.assert_close(out.poses[0], expected, atol=0.01, rtol=0)
