"""One training step under all the losses at once."""

import pytest
import torch
from PIL import Image
from torch import nn

from simsync_training import ClipDataModule, SimSyncModule, Source
from support.tracing import Operators

pytestmark = pytest.mark.filterwarnings("ignore:You are trying to `self.log")
LOSSES = {
    f"{name}_weight": 1.0 for name in ("triangulation", "pose", "reprojection", "depth", "anchor")
}
FIRST_MASKED_ROW = 90


@pytest.fixture(scope="module")
def batch(home):
    mask = Image.new("L", (160, 120), 255)
    mask.paste(0, (0, FIRST_MASKED_ROW, 160, 120))
    mask.save(home / "mask.png")
    source = Source(str(home / "room"), masks=str(home / "mask.png"))
    data = ClipDataModule(val=[source], clip_length=4, cache_dir=None)
    data.setup("validate")
    return next(iter(data.val_dataloader()))


class Table(nn.Module):
    """A weight for each pixel's depth and confidence."""

    def __init__(self, maps):
        super().__init__()
        self.maps = nn.Parameter(maps)

    def forward(self, images):
        return dict(zip(("depth", "confidence"), self.maps.exp(), strict=True))


@pytest.mark.parametrize("adjust", [False, True])
def test_masked_pixels_give_no_loss_and_get_no_gradient(batch, adjust):
    def step(under_the_mask):
        maps = torch.stack([batch.true_depth[0].log(), torch.zeros(4, 120, 160)])
        maps[..., FIRST_MASKED_ROW:, :] = 0
        module = SimSyncModule(Table(maps), adjust=adjust, **LOSSES)
        module.network.maps.data += 0.1 * torch.linspace(0, 1, 160)  # Away from every minimum.
        module.network.maps.data[..., FIRST_MASKED_ROW:, :] = under_the_mask
        loss = module.training_step(batch, 0)
        return loss, torch.autograd.grad(loss, module.network.maps)[0]

    loss, gradient = step(0.0)
    assert gradient[..., :FIRST_MASKED_ROW, :].flatten(-2).any(-1).all()
    assert not gradient[..., FIRST_MASKED_ROW:, :].any()
    torch.testing.assert_close(step(3.0), (loss, gradient))


@pytest.mark.filterwarnings("ignore:The depth head on timm")
@pytest.mark.parametrize("adjust", [False, True])
def test_every_operator_of_a_step_and_its_scores_is_deterministic_on_cuda(home, batch, adjust):
    options = {"confidence": True, "freeze_encoder": False, "feature_dropout": 0.1}
    module = SimSyncModule(home / "start.ckpt", adjust=adjust, **options, **LOSSES)
    with Operators() as operators:
        module.training_step(batch, 0).backward()
    # Off the CPU, `interpolate` itself replaces this one when algorithms must be deterministic.
    assert operators.nondeterministic() == {"upsample_bilinear2d_backward.default"}


@pytest.mark.parametrize("loss", ["pose", "reprojection"])
def test_adjustment_takes_nothing_from_the_losses_that_teach_depth(batch, loss):
    def gradient(adjust):
        bent = batch.true_depth[0].log() + 0.1 * torch.linspace(0, 1, 160)
        weights = {"pose_weight": 0.0} | {f"{loss}_weight": 1.0}
        module = SimSyncModule(
            Table(torch.stack([bent, torch.zeros_like(bent)])), adjust=adjust, **weights
        )
        found = torch.autograd.grad(module.training_step(batch, 0), module.network.maps)[0]
        return (found[0] * torch.linspace(0, 1, 160)).sum().item()

    assert gradient(False) > 0
    assert gradient(True) == pytest.approx(gradient(False), rel=0.3)
