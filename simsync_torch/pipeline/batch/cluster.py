"""A pool of workers on a Ray cluster.

Ray places each task, and repeats one whose node was lost. The task itself goes to a `Worker`, as on
one machine, so that a crash or a hang is seen and reported in the same way.
"""

import logging
import os
import socket
import warnings
from collections.abc import Generator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.pipeline.batch.ledger import is_batch
from simsync_torch.pipeline.batch.shares import Share
from simsync_torch.pipeline.batch.work import Finished, Outcome, Task, Work
from simsync_torch.pipeline.batch.worker import Worker

ATTEMPTS = 3
_CONNECT_SECONDS, _LOOK_SECONDS = 10.0, 5.0

_warm: list[Worker] = []  # In each of Ray's processes, the worker that its last task left.


def run_on_ray(
    tasks: Sequence[Task], work: Work, *, address: str, workers: int | None = None
) -> Generator[Finished, None, None]:
    """Each task takes one core, or one GPU and its part of the cores; `workers` at most at once."""
    if work.device not in ("cpu", "cuda"):
        raise SimSyncError(f"device is {work.device!r}, but Ray chooses the GPU. Give cpu or cuda.")
    ray, kind = _connect(address), "CPU" if work.device == "cpu" else "GPU"
    try:
        if not ray.cluster_resources().get(kind):
            message = f"The cluster has no {kind} now. Waiting for a node with one to join."
            warnings.warn(message, SimSyncWarning, stacklevel=2)
        cores = _cores_for_a_gpu(ray.nodes()) if kind == "GPU" else 1
        # max_calls=0 keeps the process warm, which Ray by default does not after a task on a GPU.
        needs = {"num_cpus": cores, "num_gpus": int(kind == "GPU"), "max_calls": 0}
        remote = ray.remote(**needs, max_retries=ATTEMPTS - 1)(_run_on_node)
        waiting, running = iter(tasks), dict[Any, Task]()
        while True:
            # More than can run, so that no node idles and an autoscaler sees the demand.
            window = workers or 2 * int(ray.cluster_resources().get(kind, 1))
            for task in islice(waiting, max(0, max(window, 1) - len(running))):
                running[remote.remote(task, work, cores)] = task
            if not running:
                return
            for reference in ray.wait(list(running), timeout=_LOOK_SECONDS)[0]:
                yield _collect(ray, reference, running.pop(reference))
    finally:
        ray.shutdown()


def _run_on_node(task: Task, work: Work, cores: int) -> Finished | SimSyncError:
    if not is_batch(out := Path(task.folder).parent):
        return SimSyncError(
            f"The node {socket.gethostname()} does not see {out}. Put the inputs and `out` on a "
            "file system that every node has under the same path."
        )
    share = Share(cores, gpu=os.environ.get("CUDA_VISIBLE_DEVICES"))
    if _warm and (_warm[0].work, _warm[0].share) != (work, share):
        _warm.pop().close()
    if not _warm:
        _warm.append(Worker(work, share))
    try:
        return _warm[0].run(task)
    except SimSyncError as error:
        _warm.pop().close()
        return error


def _collect(ray: Any, reference: Any, task: Task) -> Finished:
    try:
        answer = ray.get(reference)
    except ray.exceptions.RayTaskError as error:
        raise SimSyncError(
            "A node could not start the work. Install the same simsync-torch on every node.\n"
            f"{error}"
        ) from error
    except ray.exceptions.RayError as error:
        message = f"Its node or Ray's process was lost {ATTEMPTS} times: {type(error).__name__}."
        return task, Outcome("crashed", message=message), str(error)
    if isinstance(answer, SimSyncError):
        raise answer
    return answer


def _cores_for_a_gpu(nodes: list[dict[str, Any]]) -> int:
    """As many as leave no GPU unused."""
    sizes = [node["Resources"] for node in nodes if node["Alive"] and "GPU" in node["Resources"]]
    return max(1, min((int(size.get("CPU", 0) // size["GPU"]) for size in sizes), default=1))


def _connect(address: str) -> Any:
    # Ray reads these as it is imported.
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if address != "auto" and _reach(address) in ("localhost", "127.0.0.1", "::1"):
        # Or Ray would swap the address for the one that has a route to a public name server.
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    try:
        import ray
    except ImportError as error:
        raise SimSyncError(
            "`ray` needs Ray. In the clone of simsync-torch, run: pip install '.[ray]'"
        ) from error
    try:
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        raise SimSyncError(
            f"Cannot join the Ray cluster at {address}. Run the batch on one of its nodes. {error}"
        ) from error
    return ray


def _reach(address: str) -> str:
    """The host, once it has answered. Ray would try a wrong address for many minutes."""
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise SimSyncError(f"ray is {address!r}. Give the head node's HOST:PORT, or auto.")
    try:
        socket.create_connection((host, port), _CONNECT_SECONDS).close()
    except OSError as error:
        raise SimSyncError(
            f"No Ray cluster answers at {address}: {error.strerror or error}. Start a head node "
            "with `ray start`, and give the address that it prints."
        ) from error
    return host
