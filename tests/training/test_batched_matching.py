from pathlib import Path

import pytest
import torch

import simsync_torch as ss
from simsync_torch.io.formats.trajectory import read_trajectory
from simsync_torch.matching import BatchMatcher
from simsync_torch.synthetic.room import RoomWalk
from simsync_training.cli import main


@pytest.mark.filterwarnings("ignore:The depth head")
def test_predict_can_match_each_batch_on_its_device(command, home):
    options = "--data.matcher=batched", "--data.batch_size=2", "--data.cache_dir=cache"
    assert main(command("predict", *options)) == 0
    assert not Path("cache").exists()

    walk = RoomWalk(4, size=(120, 160))
    model = ss.SimSync(home / "start.ckpt", matcher=BatchMatcher())
    alone = model(torch.stack([walk[2][0], walk[3][0]]), walk.intrinsics)
    written = read_trajectory("runs/version_0/trajectories/000_room_000002.txt")
    assert alone.certificate.certified
    torch.testing.assert_close(torch.tensor(written.poses).float(), alone.poses, atol=1e-3, rtol=0)
