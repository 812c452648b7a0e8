import socket
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from subprocess import PIPE, Popen

import pytest

from support.batches import (
    batch,
    begun,
    environment,
    is_gone,
    report,
    start_batch,
    starts,
    statuses,
    wait_until,
    write_inputs,
)
from support.ray_nodes import OFFLINE


@pytest.mark.skipif(not find_spec("ray"), reason="Ray is not installed: pip install '.[ray]'")
def test_a_batch_on_two_nodes_survives_the_loss_of_one():
    inputs = write_inputs(a="wait", b="wait", crash="segfault", bad="bad", c="")
    # Ray's sockets need a short path. Its access token goes to the home folder.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        env = environment() | OFFLINE | {"RAY_TMPDIR": home, "HOME": home}
        program = [sys.executable, "-m", "support.ray_nodes"]
        with Popen(program, stdin=PIPE, stdout=PIPE, text=True, env=env) as nodes:
            address, env["RAY_AUTH_MODE"] = nodes.stdout.readline().split()
            assert address.startswith("127.0.0.1:")
            with start_batch(*inputs, "--ray", address, "--mesh", env=env) as run:
                try:
                    wait_until(lambda: len(starts()) == 2 or run.poll() is not None)
                    held = {node: (name, pid) for name, pid, node in starts()}
                    assert held.keys() == {"head", "second"}
                    print("kill", file=nodes.stdin, flush=True)
                    wait_until(lambda: is_gone(held["second"][1]))
                    Path("go").touch()
                    printed = run.communicate(timeout=180)[0]
                finally:
                    run.kill()

    assert run.returncode == 1 and "3 solved (3 trusted), 1 failed, 1 crashed" in printed
    assert statuses() == dict.fromkeys("abc", "solved") | {"crash": "crashed", "bad": "failed"}
    assert begun() == sorted([*inputs, held["second"][0]])
    assert all(report(name)["NODE"] == "head" for name in "abc")
    assert report("c")["options"] == {"mesh": True}
    assert batch("a.mp4", "b.mp4", "c.mp4", "--mesh") == 0 and not begun()


def test_a_wrong_address_is_refused_at_once(capsys):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert batch(*write_inputs(a=""), "--ray", f"127.0.0.1:{deaf.getsockname()[1]}") == 2
    assert "No Ray cluster answers" in capsys.readouterr().err
    assert batch("a.mp4", "--ray", "local") == 2
    assert "HOST:PORT" in capsys.readouterr().err


def test_without_ray_the_error_says_how_to_get_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ray", None)
    assert batch(*write_inputs(a=""), "--ray", "auto") == 2
    assert "pip install '.[ray]'" in capsys.readouterr().err
