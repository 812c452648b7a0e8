"""Networks that matching runs but never trains."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import nn

from simsync_torch.annotations import check_argument
from simsync_torch.errors import SimSyncError


class FrozenNetwork:
    """A network in eval mode, with a copy for each device on which it is called.

    It is no `nn.Module`, so that it stays out of a model's optimiser, checkpoints and casts.
    """

    def __init__(self, build: Callable[[], nn.Module]) -> None:
        # Initialising weights draws random numbers, even where loaded weights replace them.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.inference_mode(False):
            self._original = build().eval().requires_grad_(False)
        self._copies = {torch.device("cpu"): self._original}

    @contextmanager
    def on(self, device: torch.device) -> Iterator[nn.Module]:
        """Give the copy on `device`, to be called in float32 and without gradients."""
        if device not in self._copies:
            with torch.inference_mode(False):
                self._copies[device] = copy.deepcopy(self._original).to(device)
        with torch.no_grad(), torch.autocast(device.type, enabled=False), device:
            yield self._copies[device]


def download(build: Callable[[], nn.Module], what: str, remedy: str) -> FrozenNetwork:
    """Build a network whose weights come from the internet, or from a cache of it."""
    try:
        return FrozenNetwork(build)
    except Exception as error:  # each hub, HTTP client and file format fails in its own way
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise SimSyncError(f"{what} could not be loaded: {cause.rstrip('.')}. {remedy}") from error


def check_device(device: torch.device | str) -> torch.device:
    """Return the device, if this machine has it."""
    check_argument("device", device, torch.device | str | int)
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        message = f"`device={device}` cannot be used: {cause}. Use `device='cpu'`."
        raise SimSyncError(message) from error
