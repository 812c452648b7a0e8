import shlex
import socket
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import viser
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from simsync_torch.cli.main import main
from simsync_torch.synthetic.files import write_room
from simsync_torch.viewer import drawing, server, surfaces
from simsync_torch.viewer.contents import read_contents
from simsync_torch.viewer.server import serving
from simsync_torch.viewer.stage import Stage


@pytest.fixture(scope="module")
def address(written):
    with serving(read_contents(written[0] / "result"), 0) as address:
        yield urlsplit(address)


def status(address, path):
    connection = HTTPConnection(address.netloc)
    connection.request("GET", path)
    with connection.getresponse() as response:
        return response.status


@pytest.mark.skipif(not Path("/proc/net/tcp").exists(), reason="needs Linux's table of sockets")
def test_it_listens_on_the_loopback_address_alone(address):
    rows = [
        row.split() for t in Path("/proc/net").glob("tcp*") for row in t.read_text().split("\n")
    ]
    listening = [row[1] for row in rows if row[3:4] == ["0A"]]
    port = f":{address.port:04X}"
    assert [local for local in listening if local.endswith(port)] == ["0100007F" + port]


def test_it_serves_the_page_and_no_file(address, written):
    assert status(address, "/") == 200
    for path in "/report.json", str(written[0] / "result/report.json"), "/../index.html":
        assert status(address, path) == 404


def test_a_page_of_another_site_is_sent_nothing(address):
    def first_message(origin):
        protocols = [f"viser-v{viser.__version__}"]
        options = {"origin": origin, "subprotocols": protocols, "proxy": None, "max_size": None}
        with connect(f"ws://{address.netloc}", **options) as websocket:
            return websocket.recv()

    assert first_message("http://localhost:9000")
    with pytest.raises(ConnectionClosed, match="own address"):
        first_message("https://localhost.example")


def test_no_tunnel_is_opened_on_request(monkeypatch):
    monkeypatch.setattr(viser._viser, "ViserTunnel", lambda *_, **__: pytest.fail("a tunnel"))
    private = server._PrivateServer(0)
    try:
        assert private.request_share_url() is None
    finally:
        private.stop()


def test_a_port_in_use_is_named_unless_it_is_only_the_default(result, capsys, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        assert main(["view", str(result), "--port", str(port)]) == 2
        assert (
            f"port {port}: address already in use. Choose another --port" in capsys.readouterr().err
        )
        monkeypatch.setattr(server, "USUAL_PORT", port)
        with serving(read_contents(result)) as address:
            assert urlsplit(address).port > port


@pytest.mark.parametrize("port", ["-1", "65536"])
def test_a_number_that_is_no_port_is_refused(result, capsys, port):
    assert main(["view", str(result), "--port", port]) == 2
    assert f"--port is {port}" in capsys.readouterr().err


def test_the_command_names_its_address_and_ends_on_ctrl_c(result, capsys, monkeypatch):
    def visit_and_interrupt(_):
        address = capsys.readouterr().out.split()[1]
        assert status(urlsplit(address), "/") == 200
        raise KeyboardInterrupt

    monkeypatch.setattr("simsync_torch.cli.view.sleep", visit_and_interrupt)
    assert main(["view", str(result), "--port", "0"]) == 0


def test_a_result_with_nothing_solved_opens(result, edit_report):
    edit_report(lambda r: [frame.update(solved=False, reason="dark") for frame in r["frames"]])
    (result / "trajectory.txt").unlink()
    with serving(read_contents(result), 0) as address:
        assert status(urlsplit(address), "/") == 200


def test_a_large_cloud_is_thinned_and_a_still_camera_is_drawn(result, monkeypatch):
    monkeypatch.setattr(surfaces, "MOST_POINTS", 100)
    contents = read_contents(result)
    contents.shots = [replace(s, pose=None if s.reason else np.eye(4)) for s in contents.shots]
    private, stage = server._PrivateServer(0), Stage.of(contents)
    try:
        drawing.Drawing(private.scene, contents, stage)
        drawn = surfaces.Surfaces(private.scene, contents, stage)
    finally:
        private.stop()
    points = np.concatenate([node.points for node in drawn.dots])
    assert points.shape == (100, 3)
    assert np.median(np.linalg.norm(points, axis=1)) == pytest.approx(1, abs=0.2)


def test_the_summary_of_a_run_names_the_command(tmp_path, capsys):
    write_room(tmp_path / "room", 3, size=(150, 200))
    out = str(tmp_path / "my result")
    assert main(["run", str(tmp_path / "room"), "--out", out]) == 0
    command = capsys.readouterr().out.partition("simsync view")[2].splitlines()[0]
    assert shlex.split(command) == [out]
