"""Networks as graphs: our own going out, and anyone's coming in."""

import sys
import zipfile
from pathlib import Path

import pytest
import torch

import simsync_torch as ss
from simsync_torch.depth.checkpoint import KEY
from support import depth_models
from support.networks import Normalised, Shallow
from support.slow import slow

pytestmark = pytest.mark.filterwarnings("ignore:The depth head", "ignore::FutureWarning")
FREE_BATCH = ({0: torch.export.Dim("images")},)


def pictures(count, height=48, width=64):
    return torch.rand(count, 3, height, width, generator=torch.Generator().manual_seed(count))


def on_timm(**options):
    return ss.load_depth("timm:test_resnet", pretrained=False, resolution=32, **options).eval()


class EndsInRegion(Shallow):
    """torch.export makes a graph of its own of what lies under `autocast`."""

    def forward(self, images):
        maps = self.maps(images)
        with torch.autocast("cpu", enabled=False):
            return maps[:, 0].exp()


NETWORKS = {
    "timm": lambda _: on_timm(decoder="full", confidence=True, position=True),
    "anything": lambda folder: ss.load_depth(
        depth_models.save(depth_models.depth_anything(), folder), confidence=True
    ),
    "zoedepth": lambda folder: ss.load_depth(
        depth_models.save(depth_models.zoedepth("nyu", "kitti"), folder)
    ),
    "own": lambda _: EndsInRegion(),
}


@pytest.mark.parametrize("name", ["timm", "anything", pytest.param("zoedepth", marks=slow), "own"])
def test_a_network_exports_with_a_free_batch_and_its_file_loads(name, tmp_path):
    network = NETWORKS[name](tmp_path)
    exported = torch.export.export(network, (pictures(2),), dynamic_shapes=FREE_BATCH)
    torch.export.save(exported, tmp_path / "depth.pt2")
    loaded = ss.load_depth(tmp_path / "depth.pt2")
    for count in 1, 3:
        torch.testing.assert_close(loaded(pictures(count)), network(pictures(count)))


def test_a_timm_network_compiles_whole_is_traced_and_is_saved_compiled(tmp_path):
    network = on_timm()
    compiled = torch.compile(network, fullgraph=True, backend="eager")
    ss.save_depth(compiled, tmp_path / "depth.ckpt")
    traced = torch.jit.trace(network, pictures(2), check_trace=False)
    for twin in compiled, traced, ss.load_depth(tmp_path / "depth.ckpt"):
        torch.testing.assert_close(twin(pictures(3)), network(pictures(3)))


def test_a_program_for_one_batch_and_size_takes_any(tmp_path):
    network = Normalised().eval()
    torch.export.save(torch.export.export(network, (pictures(2),)), tmp_path / "depth.pt2")
    loaded = ss.load_depth(tmp_path / "depth.pt2")
    torch.testing.assert_close(loaded(pictures(3)), network(pictures(3)))
    assert loaded(pictures(1, 96, 128))["depth"].shape == network(pictures(1))["depth"].shape


def test_a_factory_is_found_in_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my_depth_code.py").write_text("from support.networks import Shallow\nmake = Shallow")
    before = list(sys.path)
    assert isinstance(ss.load_depth("my_depth_code:make"), Shallow)
    assert sys.path == before
    with pytest.raises(ss.SimSyncError, match="my_depth_code:absent could not be built"):
        ss.load_depth("my_depth_code:absent")


@pytest.mark.parametrize("call", ["os.mkdir", "torch.ops.aten.save.default", "torch.save"])
def test_a_file_can_call_nothing_but_tensor_operators(call, tmp_path):
    path = tmp_path / "depth.pt2"
    torch.export.save(torch.export.export(Shallow(), (pictures(2),)), path)
    ss.save_depth(ss.load_depth(path), tmp_path / "depth.ckpt")
    checkpoint = torch.load(tmp_path / "depth.ckpt")
    checkpoint[KEY]["description"]["steps"][0][0] = call
    torch.save(checkpoint, tmp_path / "depth.ckpt")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "other.pt2", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"torch.ops.aten.exp.default", call.encode()))
    for name in "depth.ckpt", "other.pt2":
        with pytest.raises(ss.SimSyncError, match=f"calls {call}, which is not"):
            ss.load_depth(tmp_path / name)
