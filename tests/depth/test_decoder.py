"""The full decoder, on timm's encoders and on transformers' backbones. Nothing is downloaded."""

import pickle

import pytest
import torch
import transformers as hf

import simsync_torch as ss
from support.depth_models import VIT, save

pytestmark = pytest.mark.filterwarnings("ignore:The depth head")
STAGES = {"hidden_sizes": [8, 8, 16, 16], "depths": [1] * 4}
BACKBONES = {
    "dinov2": lambda: hf.Dinov2Model(hf.Dinov2Config(**VIT, image_size=70)),
    "resnet": lambda: hf.ResNetForImageClassification(hf.ResNetConfig(**STAGES, embedding_size=8)),
    "convnext": lambda: hf.ConvNextModel(hf.ConvNextConfig(**STAGES)),
}


@pytest.mark.parametrize("name", ["test_resnet", "test_vit", *BACKBONES])
def test_any_encoder_gives_half_size_depth_that_trains_and_is_stored(name, tmp_path):
    torch.manual_seed(0)
    if name in BACKBONES:
        model = BACKBONES[name]()
        spec = save([model, hf.BitImageProcessor(image_mean=[0.1, 0.2, 0.3])], tmp_path)
        network = ss.load_depth(spec, resolution=64)
        assert torch.equal(next(network.encoder.parameters()), next(model.parameters()))
        assert network.mean.flatten().tolist() == pytest.approx([0.1, 0.2, 0.3])
    else:
        network = ss.load_depth(f"timm:{name}", pretrained=False, resolution=64, decoder="full")
    images = torch.rand(2, 3, 50, 100)
    depth = network(images)
    assert depth.shape[1:] == ((35, 63) if name == "dinov2" else (32, 64))
    assert ((depth > 0.8) & (depth < 1.25)).all()
    depth.square().mean().backward()
    assert all(weight.grad.any() for weight in network.head.parameters())
    ss.save_depth(network, tmp_path / "depth.ckpt")
    for twin in ss.load_depth(tmp_path / "depth.ckpt"), pickle.loads(pickle.dumps(network)):
        torch.testing.assert_close(twin(images), depth)


def test_it_learns_edges_that_are_finer_than_the_encoders_patches():
    def stripes(count):
        near = (torch.rand(count, 1, 8) < 0.5).repeat_interleave(4, 2).expand(-1, 32, -1)
        return near[:, None].expand(-1, 3, -1, -1).float(), 2.0 - near.float()

    errors = {}
    for decoder in "small", "full":
        torch.manual_seed(0)
        network = ss.load_depth("timm:test_vit", pretrained=False, resolution=32, decoder=decoder)
        network.encoder.requires_grad_(False)
        optimiser = torch.optim.Adam(network.head.parameters(), 3e-3)
        for _ in range(25):
            images, truth = stripes(4)
            optimiser.zero_grad()
            (loss := ss.losses.depth_loss(network(images), truth)).backward()
            optimiser.step()
        errors[decoder] = loss.item()
    assert errors["full"] < 0.3 * errors["small"]
