import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from simsync_torch.cli.main import main
from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.export.outputs import write_outputs
from simsync_torch.pipeline.depth_errors import DepthErrors
from simsync_torch.pipeline.evaluate import evaluate
from simsync_torch.plots import overview
from simsync_torch.synthetic.files import write_room_video
from support.inputs import K, save, slanted_plane, write_images
from support.reconstructions import make_reconstruction

TRUTH = slanted_plane().astype(np.float32) / 1000
# Of the columns, a quarter has no depth, half is 10% too far, and a quarter 40% too near.
FACTORS = np.repeat(np.float32([0, 1.1, 1.1, 0.6]), 16)
EXPECTED = {"abs_rel": 0.2, "median_rel": 0.1, "delta1": 2 / 3, "cover": 0.75}
UNIT = 3.0  # Metres in one unit of the result.


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr(overview, "draw_overview", lambda *_: None)


def prepare(home, source=None, frames=None, solved=(True,) * 4, **options):
    """A result with saved depth, reference poses, and reference maps at 256 per metre."""
    source = source or write_images(home / "in", [f"{i}.png" for i in range(4)])
    recording = open_recording(source, intrinsics=K, frames=frames)
    scene = replace(
        make_reconstruction(recording=recording),
        input_count=recording.total_frames,
        solved=np.array(solved),
        reasons={3: "no matches"},
        read_depth=lambda i: TRUTH * FACTORS * (1 + recording.frames[i].index) / UNIT,
    )
    write_outputs(scene, home / "out", **{"save_depth": True} | options)
    poses = np.tile(np.eye(4), (recording.total_frames, 1, 1))
    poses[[frame.index for frame in recording.frames]] = scene.poses
    poses[:, :3, 3] *= UNIT
    np.savetxt(home / "poses.txt", poses.reshape(-1, 16))
    for i in range(recording.total_frames):
        save(home / f"lidar/{i}.png", np.rint(256 * TRUTH * (1 + i)).astype(np.uint16))
    return home / "out", home / "poses.txt"


def test_the_command_scores_depth_under_the_scale_of_the_path_and_draws_it(tmp_path, capsys):
    out, poses = prepare(tmp_path)
    flags = f"--truth={poses}", f"--truth-depth={tmp_path / 'lidar'}", "--depth-scale=256"
    assert main(["eval", str(out), *flags]) == 0
    scores = json.loads((out / "eval.json").read_text())["depth"]
    assert scores == pytest.approx(EXPECTED, abs=2e-3)
    assert f"{scores['abs_rel']:.6f}" in capsys.readouterr().out
    with Image.open(out / "eval.png") as picture:
        assert np.asarray(picture.convert("RGB"))[1100:].std() > 30


def test_an_unsolved_frame_counts_as_not_covered(tmp_path):
    files = prepare(tmp_path, solved=(True, True, True, False))
    scores = evaluate(*files, truth_depth=tmp_path / "lidar", depth_scale=256).depth.scores
    assert vars(scores) == pytest.approx(EXPECTED | {"cover": 0.75 * 0.75}, abs=2e-3)


def test_a_videos_frames_find_their_references_by_their_place(tmp_path):
    write_room_video(tmp_path / "walk.mp4", 8, size=TRUTH.shape)
    files = prepare(tmp_path, tmp_path / "walk.mp4", "1::2")
    scores = evaluate(*files, truth_depth=tmp_path / "lidar", depth_scale=256).depth.scores
    assert vars(scores) == pytest.approx(EXPECTED, abs=2e-3)


def test_a_reference_in_another_unit_is_named(tmp_path):
    with pytest.warns(SimSyncWarning, match="4.3 times .* `depth_scale`"):
        evaluate(*prepare(tmp_path), truth_depth=tmp_path / "lidar")


@pytest.mark.parametrize(
    ("saving", "scoring", "cause"),
    [
        ({"save_depth": False}, {}, "`save_depth`"),
        ({"undistort": True}, {}, "without `undistort`"),
        ({}, {"depth_scale": 0}, "not a positive number"),
        ({}, {"depth_scale": 256, "truth_depth": None}, "Give both"),
    ],
)
def test_what_cannot_be_scored_is_refused(tmp_path, saving, scoring, cause):
    with pytest.raises(SimSyncError, match=cause):
        evaluate(*prepare(tmp_path, **saving), **{"truth_depth": tmp_path / "lidar"} | scoring)


def test_frames_are_pooled_by_their_pixels_and_a_small_map_is_read_at_the_nearest():
    random, errors = np.random.default_rng(0), DepthErrors()
    small = random.uniform(1, 2, (3, 20, 30)).astype(np.float32)
    truth = random.uniform(1, 2, (3, 40, 60)).astype(np.float32)
    truth[0, 10:] = 0
    for pair in zip(small, truth, strict=True):
        errors.add(*pair)
    relative = abs(small.repeat(2, 1).repeat(2, 2) - truth)[truth > 0] / truth[truth > 0]
    assert errors.scores().abs_rel == pytest.approx(relative.mean())
    assert errors.scores().median_rel == pytest.approx(np.median(relative), rel=2e-3)
