import torch

from simsync_torch.robust import OutlierFilter
from simsync_torch.robust.agreement import with_agreement
from simsync_torch.sync.layer import SyncLayer
from support.outliers import as_lifted, band

FRAMES, LAYER = 40, SyncLayer("fixed")
SHORT = band(FRAMES, 2)
LONG = torch.tensor([[start, start + 10] for start in range(0, 20, 3)])


def drive(edges, travel):
    """Edges along which the camera moves ahead by `travel`, with depth that is 3% off."""
    generator = torch.Generator().manual_seed(0)
    q = torch.rand(len(edges), 60, 3, generator=generator) * torch.tensor([16, 4, 20])
    q += torch.tensor([-8, -2, 15])
    p = q + travel[:, None, None] * torch.tensor([0, 0, 1])
    errors = (0.03 * torch.randn(2, len(edges), 60, 1, generator=generator)).exp()
    return as_lifted(errors[0] * p, errors[1] * q, edges)


def selections(lifted):
    """Without and with the agreement, where no cycle has convicted an edge."""
    plain = OutlierFilter(check_edges=False)(lifted, LAYER, metric=True)
    return plain, with_agreement(plain, lifted, LAYER)


def test_long_edges_that_deny_the_motion_do_not_shrink_a_drive():
    travel = torch.cat([SHORT.diff()[:, 0], torch.zeros(len(LONG))])
    lifted = drive(torch.cat([SHORT, LONG]), travel)
    before, after = (
        LAYER(lifted.points_i, lifted.points_j, lifted.edges, each.weights).poses[0, -1, 2, 3]
        for each in selections(lifted)
    )
    assert before < 0.7 * (FRAMES - 1)
    assert abs(after / (FRAMES - 1) - 1) < 0.05


def test_a_loop_closure_keeps_its_weight_in_spite_of_drift():
    edges = torch.cat([SHORT, torch.tensor([[0, FRAMES - 1]])])
    before, after = selections(drive(edges, torch.cat([SHORT.diff()[:, 0], torch.zeros(1)])))
    assert after.weights[0, -1].sum() >= before.weights[0, -1].sum() > 0
    torch.testing.assert_close(after.weights.sum(), before.weights.sum())
