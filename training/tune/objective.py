"""How far a network's maps are from the labels, for each kind of depth."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from simsync_torch.depth.kinds import DepthKind
from simsync_torch.geometry.lifting import has_depth
from simsync_training.tune.samples import Batch

SLOPE_WEIGHT = 0.5  # MiDaS's, for its term that sharpens edges
SLOPE_STEPS = 1, 2, 4, 8
ANCHOR_WEIGHT = 0.1
"""Under an L1 loss, labels then decide wherever there are any, and the anchor in the holes."""


def label_loss(maps: Tensor, start: Tensor | None, batch: Batch, kind: DepthKind) -> Tensor:
    """The distance of maps [M, h, w] from the labels, and a little of that from the `start`.

    A label's confidence falls as 1 / σ², and an L1 loss weighs by 1 / σ. Where a metric network's
    labels have no unit, they take that of the start's map.
    """
    found, usable = _comparable(maps, batch, kind)
    known, weights = batch.depth.where(batch.weights > 0, 1), batch.weights.sqrt() * usable
    target = 1 / known if kind == "inverse" else known.log()
    if start is None:
        return _distance(found, target, weights, kind)
    anchor, anchored = _comparable(start, batch, kind)
    if kind == "metric":
        target = target + _mean(anchor - target, weights * anchored) * ~batch.metric[:, None, None]
    free: DepthKind = "inverse" if kind == "inverse" else "relative"
    pull = _distance(found, anchor, (usable & anchored).to(weights), free)
    return _distance(found, target, weights, kind) + ANCHOR_WEIGHT * pull


@torch.no_grad()
def aligned_depth(maps: Tensor, batch: Batch, kind: DepthKind) -> Tensor:
    """z [h, w] of a batch of one, in the labels' unit: what its kind leaves open is fitted."""
    found, usable = _comparable(maps, batch, kind)
    labelled = (batch.weights > 0) & usable
    if not labelled.any():
        return torch.zeros_like(found[0])
    labels = batch.depth[labelled]
    if kind == "inverse":  # By least squares, with near and far never swapped.
        own, inverse = found - found[labelled].mean(), 1 / labels
        slope = (own[labelled] * inverse).mean() / own[labelled].square().mean().clamp_min(1e-30)
        depth = 1 / (slope.clamp_min(0) * own + inverse.mean()).clamp_min(inverse.min())
    elif kind == "metric" and batch.metric.all():
        depth = found.exp()
    else:
        depth = found.exp() * labels.median() / found[labelled].median().exp()
    return depth.where(usable, 0)[0]


def _comparable(maps: Tensor, batch: Batch, kind: DepthKind) -> tuple[Tensor, Tensor]:
    """Log depth or inverse depth at the labels' size, and where there is any."""
    maps, size = maps.float(), batch.depth.shape[-2:]
    usable = maps.isfinite() if kind == "inverse" else has_depth(maps)
    values = maps.where(usable, 0) if kind == "inverse" else maps.where(usable, 1).log()
    values, share = interpolate(torch.stack([values, usable], 1), size, mode="bilinear").unbind(1)
    return values, share > 0.999


def _distance(found: Tensor, target: Tensor, weights: Tensor, kind: DepthKind) -> Tensor:
    """The weighted L1 norm of the difference and of its slopes, without what `kind` leaves open."""
    if kind == "inverse":
        found, target = _standardised(found, weights), _standardised(target, weights)
    residual = found - target
    if kind == "relative":
        residual = residual - _mean(residual, weights)
    loss = _mean(residual.abs(), weights)
    for step in SLOPE_STEPS:
        coarse, trust = residual[:, ::step, ::step], weights[:, ::step, ::step]
        for values, each in (coarse, trust), (coarse.mT, trust.mT):
            slope = _mean(values.diff().abs(), each[..., 1:].minimum(each[..., :-1]))
            loss = loss + SLOPE_WEIGHT * slope
    return loss.mean()


def _standardised(maps: Tensor, weights: Tensor) -> Tensor:
    """As in MiDaS. Unlike a fitted scale, this cannot turn negative."""
    centred = maps - _mean(maps, weights)
    spread = _mean(centred.abs(), weights).maximum(1e-4 * _mean(maps.abs(), weights))
    return centred / spread.clamp_min(1e-12)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """[M, 1, 1]"""
    total = weights.sum((-2, -1), keepdim=True).clamp_min(1e-6)
    return (values * weights).sum((-2, -1), keepdim=True) / total
