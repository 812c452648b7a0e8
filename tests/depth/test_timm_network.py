"""The depth network on timm encoders. Nothing here is downloaded."""

import copy
import pickle
import warnings

import pytest
import timm
import torch

from simsync_torch.depth.load import load_depth
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.losses import depth_loss


def build(name="test_resnet"):
    torch.manual_seed(0)
    return load_depth(f"timm:{name}", pretrained=False, resolution=64)


def pictures(height=50, width=77):
    return torch.rand(2, 3, height, width, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "name",
    ["test_resnet", "test_convnext", "test_vit", "vit_small_patch14_dinov2", "swin_s3_tiny_224"],
)
def test_an_untrained_head_gives_nearly_flat_depth_and_every_weight_a_gradient(name):
    network = build(name)
    depth = network(pictures())
    assert depth.ndim == 3
    assert ((depth > 0.8) & (depth < 1.25)).all()
    depth.square().mean().backward()
    assert [name for name, weight in network.named_parameters() if weight.grad is None] == []
    assert all(weight.grad.any() for weight in network.head.parameters())


@pytest.mark.parametrize(
    ("size", "expected"), [((480, 640), (16, 24)), ((640, 320), (32, 16)), ((5, 5), (16, 16))]
)
def test_the_shorter_side_is_resized_to_the_resolution(size, expected):
    assert build()(pictures(*size)).shape == (2, *expected)


def test_the_encoder_gets_images_normalised_as_timm_says():
    network, seen = build("resnet10t"), []
    network.encoder.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    network(torch.full((1, 3, 20, 20), 255, dtype=torch.uint8))
    expected = (1 - torch.tensor([0.485, 0.456, 0.406])) / torch.tensor([0.229, 0.224, 0.225])
    torch.testing.assert_close(seen[0][0, :, 3, 3], expected)


def test_training_leaves_batch_norm_statistics_alone():
    network, images = build().train(), pictures()
    before = copy.deepcopy(dict(network.named_buffers()))
    torch.testing.assert_close(network(images)[:1], network(images[:1]))
    assert all(torch.equal(value, before[name]) for name, value in network.named_buffers())


def test_inference_warns_until_the_head_is_trained():
    network, images = build(), pictures()
    with pytest.warns(SimSyncWarning, match="untrained"), torch.no_grad():
        network(images)

    network.encoder.requires_grad_(False)
    truth = torch.linspace(1, 3, 16)[:, None].expand(2, 16, 24)
    optimiser, losses = torch.optim.Adam(network.head.parameters(), 3e-3), []
    with warnings.catch_warnings(action="error", category=SimSyncWarning):
        for _ in range(20):
            optimiser.zero_grad()
            losses.append(depth_loss(network(images), truth))
            losses[-1].backward()
            optimiser.step()
        network.eval()(images)
    assert losses[-1] < 0.5 * losses[0]


def test_it_survives_autocast_pickling_and_another_default_device():
    network, images = build(), pictures()
    twin = pickle.loads(pickle.dumps(network))
    with torch.autocast("cpu"), torch.device("meta"):
        depth = twin(images)
    torch.testing.assert_close(depth, network(images), atol=0.01, rtol=0)


def test_a_failed_download_names_the_other_ways(monkeypatch):
    def offline(*args, **kwargs):
        raise OSError("no route")

    monkeypatch.setattr(timm, "create_model", offline)
    with pytest.raises(SimSyncError, match=r"no route\n.*checkpoint or depth maps"):
        load_depth("timm:resnet18.a1_in1k")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: load_depth("timm:resnt18"), "Try resnet18"),
        (lambda: load_depth("timm:resnet18", resolution=3), "resolution"),
        (lambda: load_depth("hf:./anything", resolution=64), "only to timm"),
        (lambda: load_depth("resnet18"), "timm:NAME"),
        (lambda: load_depth(None), "timm:NAME"),
        (lambda: build()(torch.zeros(3, 8, 8)), "images"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(SimSyncError, match=message):
        call()
