"""Reading what a run of simsync-train left in the current folder."""

import csv
from pathlib import Path

import torch

import simsync_torch as ss

LAST = "runs/version_0/checkpoints/last.ckpt"
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.enable_model_summary=false"]


def logged(name, version=0):
    with Path(f"runs/version_{version}/metrics.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def changed(before, after):
    """The parts of a network, such as its encoder, in which any weight differs."""
    before, after = (ss.load_depth(path).state_dict() for path in (before, after))
    assert all(weight.isfinite().all() for weight in after.values())
    same = {name for name in before if torch.equal(before[name], after[name])}
    return {name.split(".")[0] for name in after.keys() - same}
