import os
import subprocess
import sys

import numpy as np
import pytest

from simsync_torch.cli.main import main
from simsync_torch.export.outputs import write_outputs
from support.reconstructions import make_reconstruction


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as stream:
        yield stream


def test_eval_writes_its_files_though_nobody_reads_its_table(tmp_path, closed_pipe, monkeypatch):
    scene = make_reconstruction()
    write_outputs(scene, tmp_path / "out")
    truth = np.c_[[frame.timestamp for frame in scene.frames], scene.poses.reshape(-1, 16)]
    np.savetxt(tmp_path / "poses.txt", truth)
    monkeypatch.setattr(sys, "stdout", closed_pipe)
    assert main(["eval", str(tmp_path / "out"), "--truth", str(tmp_path / "poses.txt")]) == 0
    assert (tmp_path / "out/eval.json").exists()
    assert (tmp_path / "out/eval.png").exists()


def test_an_error_keeps_its_status_though_nobody_reads_it(tmp_path, closed_pipe, monkeypatch):
    monkeypatch.setattr(sys, "stderr", closed_pipe)
    assert main(["eval", str(tmp_path), "--truth", "poses.txt"]) == 2


def test_the_interpreter_has_nothing_left_to_complain_of(closed_pipe):
    command = [sys.executable, "-m", "simsync_torch", "--help"]
    done = subprocess.run(command, stdout=closed_pipe, stderr=subprocess.PIPE, check=False)
    assert (done.returncode, done.stderr) == (0, b"")
