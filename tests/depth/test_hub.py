"""Downloads, against a server on the loopback interface."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import huggingface_hub
import pytest
import torch
from huggingface_hub import constants
from safetensors.torch import save

from simsync_torch.depth import hub
from simsync_torch.errors import SimSyncError

NAME = "someone/tiny"
WEIGHTS = save({"weight": torch.arange(100.0)})


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, name = self.server, self.path.rpartition("/")[2]
        server.requests.append(name)
        if server.fault == "silent":
            server.closing.wait()
            return
        body = server.files.get(name, b"")
        self.send_response(server.status if name in server.files else 404)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        fault = server.fault if name == hub.WEIGHTS else None
        if fault == "slow":
            for start in range(0, len(body), 20):
                self.wfile.write(body[start : start + 20])
                server.closing.wait(hub.SILENCE_SECONDS / 15)
        else:
            self.wfile.write(body[:50] if fault else body)
        if fault == "stalls":
            server.closing.wait()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.files = {hub.CONFIG: b"{}", hub.PREPROCESSOR: b"{}", hub.WEIGHTS: WEIGHTS}
    server.fault, server.status, server.requests, server.closing = None, 200, [], threading.Event()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

    address = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setattr(huggingface_hub, "hf_hub_url", lambda *path: "/".join([address, *path]))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(hub, "SILENCE_SECONDS", 1.0)
    for setting, value in {
        "HF_HUB_CACHE": str(tmp_path / "hub"),
        "HF_ASSETS_CACHE": str(tmp_path / "assets"),
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
        "HF_HUB_DOWNLOAD_TIMEOUT": 10**9,
        "HF_HUB_ETAG_TIMEOUT": 10**9,
    }.items():
        monkeypatch.setattr(constants, setting, value)
    huggingface_hub.close_session()
    yield server
    server.closing.set()
    server.shutdown()
    server.server_close()
    huggingface_hub.close_session()


def test_a_slow_download_completes_and_is_not_repeated(server):
    server.fault = "slow"
    folder = hub.model_folder(NAME)
    assert (folder / hub.WEIGHTS).read_bytes() == WEIGHTS
    server.requests.clear()
    assert hub.model_folder(NAME) == folder
    assert server.requests == []


def test_sharded_weights_are_downloaded(server):
    server.files["a.safetensors"] = server.files.pop(hub.WEIGHTS)
    server.files[hub.WEIGHTS_INDEX] = b'{"weight_map": {"weight": "a.safetensors"}}'
    assert (hub.model_folder(NAME) / "a.safetensors").read_bytes() == WEIGHTS


def test_a_model_in_the_hubs_own_cache_needs_no_connection(server, tmp_path):
    repository, commit = tmp_path / "hub/models--someone--tiny", "0" * 40
    snapshot = repository / "snapshots" / commit
    snapshot.mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(commit)
    for name, content in server.files.items():
        (snapshot / name).write_bytes(content)
    assert hub.model_folder(NAME) == snapshot
    assert server.requests == []


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ({"fault": "silent"}, "timed out"),
        ({"fault": "stalls"}, "timed out"),
        ({"fault": "hangs up"}, "closed connection"),
        ({"status": 401}, "private, gated or misspelt"),
        ({"status": 503}, "503"),
        ({"files": {}}, "no config.json"),
        ({"files": {hub.CONFIG: b"<html>"}}, "something other"),
        ({"files": {hub.CONFIG: b"{}", hub.PREPROCESSOR: b"{}"}}, "no safetensors"),
    ],
)
def test_a_failed_download_lists_other_ways_and_leaves_nothing(server, tmp_path, state, cause):
    vars(server).update(state)
    with pytest.raises(SimSyncError, match=f"(?s){NAME}.*{cause}.*`depth=FOLDER`.*CHECKPOINT"):
        hub.model_folder(NAME)
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


def test_offline_mode_asks_no_server(server, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(SimSyncError, match="HF_HUB_OFFLINE"):
        hub.model_folder(NAME)
    assert server.requests == []


def test_a_missing_folder_is_not_taken_for_a_name(server, tmp_path):
    with pytest.raises(SimSyncError, match="neither a folder nor"):
        hub.model_folder(str(tmp_path / "absent"))
    assert server.requests == []
