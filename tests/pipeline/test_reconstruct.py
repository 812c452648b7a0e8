import re
from pathlib import Path

import pytest
import torch

import simsync_torch as ss
from simsync_torch.cli.main import main
from simsync_torch.synthetic.files import write_room


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("room")
    return folder, write_room(folder, 5, size=(180, 240))


def test_the_call_and_the_command_write_the_same_files(room, tmp_path):
    folder, walk = room
    result = ss.reconstruct(folder, out=tmp_path / "call")
    assert not any(tmp_path.iterdir())
    torch.testing.assert_close(result.poses.float(), walk.poses, atol=0.03, rtol=0)
    torch.testing.assert_close(result.intrinsics.float(), walk.intrinsics.expand(5, 3, 3))
    result.save(tmp_path / "call")
    assert main(["run", str(folder), "--out", str(tmp_path / "command")]) == 0
    for name in "trajectory.txt", "points.ply", "sparse/0/images.bin":
        assert (tmp_path / "call" / name).read_bytes() == (tmp_path / "command" / name).read_bytes()


def test_options_take_pythons_own_types(room):
    folder, walk = room
    typed = ss.reconstruct(str(folder), frames="1:4", intrinsics="192,192,119.5,89.5")
    for camera in walk.intrinsics, walk.intrinsics.numpy(), (192, 192, 119.5, 89.5):
        result = ss.reconstruct(
            folder, frames=slice(1, 4), intrinsics=camera, depth=folder / "depth"
        )
        torch.testing.assert_close(result.poses, typed.poses)


@pytest.mark.parametrize(
    "option",
    [{"depth_scale": -1}, {"depth_kind": "z"}, {"max_matches": 0}, {"frames": "9:"}, {"frames": 3}],
    ids=str,
)
def test_an_error_names_the_keyword_in_python_and_the_flag_in_the_shell(room, option, capsys):
    ((name, value),) = option.items()
    with pytest.raises(ss.SimSyncError, match=name) as caught:
        ss.reconstruct(room[0], **option)
    assert "--" not in str(caught.value)
    flag = "--" + name.replace("_", "-")
    assert main(["run", str(room[0]), "--out", str(room[0] / "out"), flag, str(value)]) == 2
    assert flag in capsys.readouterr().err


def test_an_unknown_keyword_is_named_with_the_known_ones(room):
    with pytest.raises(ss.SimSyncError, match=r"`detph`.*depth_kind"):
        ss.reconstruct(room[0], detph="maps")


def test_nothing_below_the_command_line_knows_a_flag():
    package = Path(ss.__file__).parent
    for file in package.glob("*/**/*.py"):
        if file.parent.name != "cli":
            assert not re.findall(r"[\s\"'`]--[a-z]+", file.read_text("utf-8")), file
