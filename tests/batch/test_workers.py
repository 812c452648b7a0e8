import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from simsync_torch.cli.main import main
from simsync_torch.pipeline.batch import shares, worker
from simsync_torch.pipeline.batch.ledger import read_batch
from simsync_torch.synthetic.files import write_room_video
from support.batches import (
    batch,
    begun,
    is_gone,
    report,
    start_batch,
    starts,
    statuses,
    summary,
    wait_until,
    write_inputs,
)


def test_a_batch_gives_the_poses_of_a_run():
    write_room_video("walk.mp4", 4, size=(150, 200))
    Path("broken.mp4").write_bytes(b"no video")
    flags = ["--depth", "none", "--dense", "none", "--frames", ":3"]
    assert main(["batch", "broken.mp4", "walk.mp4", "--out", "out", "--workers=1", *flags]) == 1
    assert main(["run", "walk.mp4", "--out", "alone", *flags]) == 0
    ours, theirs = (np.loadtxt(f"{folder}/trajectory.txt") for folder in ("out/walk", "alone"))
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    broken, walk = summary()
    assert broken["status"] == "failed" and "broken.mp4" in broken["message"]
    columns = "status", "frames", "solved", "certified"
    assert [walk[column] for column in columns] == ["solved", "3", "3", "true"]


def test_whatever_goes_wrong_costs_one_input(capsys):
    faults = {name: name for name in ("bad", "bug", "segfault", "killed", "greedy", "spin")}
    inputs = write_inputs(first="", **faults, blank="blank", slow="slow", last="")
    assert batch(*inputs, "absent.mp4", "--workers", 2, "--timeout", 1) == 1
    assert statuses() == {
        **dict.fromkeys(["first", "slow", "last"], "solved"),
        **dict.fromkeys(["bug", "segfault", "killed", "greedy"], "crashed"),
        "bad": "failed",
        "absent": "failed",
        "spin": "hung",
        "blank": "unsolved",
    }
    messages = {row["folder"]: row["message"] for row in summary()}
    assert "memory" in messages["killed"] and "memory" in messages["greedy"]
    assert "Segmentation" in messages["segfault"] and "off by one" in messages["bug"]
    for name in "bug", "segfault", "spin":
        assert "in obey" in Path(f"out/simsync-logs/{name}.txt").read_text()
    printed = capsys.readouterr()
    assert "3 solved (3 trusted), 1 unsolved, 2 failed, 4 crashed, 1 hung" in printed.out
    assert "[11/11]" in printed.err
    assert all(is_gone(pid) for _, pid, _ in starts())
    solved, others = read_batch(Path("out"))
    assert [folder.name for folder in solved] == ["first", "slow", "last"] and len(others) == 8


def test_a_worker_that_waits_for_ever_is_given_up_without_a_timeout(monkeypatch):
    monkeypatch.setattr(worker, "IDLE_SECONDS", 1.0)
    assert batch(*write_inputs(stuck="wait", other="delegate"), "--workers", 1) == 1
    assert statuses() == {"stuck": "hung", "other": "solved"}
    assert not Path("out/stuck").exists()


def test_workers_stay_warm_and_get_the_flags_and_their_own_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    inputs = write_inputs(held="wait", a="", b="bad", c="")
    with start_batch(*inputs, "--device=cuda", "--no-adjust", "--mesh", "--refine=3") as process:
        wait_until(Path("out/c/report.json").exists)
        Path("go").touch()
        assert process.wait() == 1
    held, a, c = map(report, ["held", "a", "c"])
    assert held["pid"] != a["pid"] == c["pid"]
    assert {held["CUDA_VISIBLE_DEVICES"], a["CUDA_VISIBLE_DEVICES"]} == {"3", "5"}
    assert a["options"] == {"device": "cuda", "adjust": False, "mesh": True, "refine": 3}
    if sys.platform == "linux" and (planned := shares.share_machine(2, 2, "cpu"))[0].cores:
        assert sorted([held["cores"], a["cores"]]) == [list(share.cores) for share in planned]
        assert int(a["OMP_NUM_THREADS"]) == len(a["cores"])


def test_cores_are_divided_within_a_containers_limits(monkeypatch, tmp_path):
    monkeypatch.setattr(shares, "_cores", lambda: list(range(8)))
    monkeypatch.setattr(shares, "_CONTAINER", tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert [share.threads for share in shares.share_machine(2, 2, "cpu")] == [3, 3]
    monkeypatch.delenv("OMP_NUM_THREADS")
    divided = shares.share_machine(3, 100, "cpu")
    assert [share.cores for share in divided] == [(0, 3, 6), (1, 4, 7), (2, 5)]
    assert [share.threads for share in shares.share_machine(8, 2, "cpu")] == [4, 4]
    assert set(shares.share_machine(9, 100, "cpu")) == {shares.Share(1)}
    monkeypatch.setattr(shares, "WORKER_BYTES", 1000)
    Path("cpu.max").write_text("400000 100000\n")
    Path("memory.max").write_text("max\n")
    assert shares.share_machine(None, 100, "cpu") == [shares.Share(1)] * 4
    Path("memory.max").write_text("2500\n")
    assert shares.share_machine(None, 100, "cpu") == [shares.Share(2)] * 2


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a worker ends at its next step")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_a_stopped_batch_takes_its_workers_along_and_goes_on_where_it_was(name):
    inputs = write_inputs(a="", b="wait", c="")
    with start_batch(*inputs, "--workers", 1) as process:
        wait_until(lambda: len(starts()) == 2 and read_batch(Path("out"))[0])
        wait_until(Path("out/b").exists)
        os.kill(process.pid, getattr(signal, name))
        printed = process.communicate()[0]
    wait_until(lambda: is_gone(starts()[-1][1]))
    if name == "SIGTERM":
        assert process.returncode == 130 and "1 solved (1 trusted), 2 pending" in printed
        assert statuses() == {"a": "solved", "b": "pending", "c": "pending"}
        assert not Path("out/b").exists()
    with Path("out/simsync-batch.jsonl").open("a") as ledger:
        ledger.write('{"input": "b.m')
    begun()
    Path("go").touch()
    assert batch(*inputs, "--workers", 1) == 0
    assert begun() == ["b.mp4", "c.mp4"]


def test_two_batches_in_one_folder_take_turns():
    inputs = write_inputs(a="wait")
    with start_batch(*inputs) as first:
        wait_until(starts)
        with start_batch(*inputs) as second:
            waiting = second.stdout.readline()
            Path("go").touch()
            assert first.wait() == second.wait() == 0
    assert "Another batch" in waiting
    assert begun() == ["a.mp4"]
