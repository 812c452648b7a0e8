import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest

from simsync_torch.datasets import thinning
from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.scene.recording import FrameError
from support.inputs import HEIGHT, WIDTH, K, picture, save, slanted_plane

IMAGES = [picture(seed) for seed in range(40)]


def write_video(path, images=IMAGES, milliseconds=None, rotation=0, mirror=False, **options):
    """H.264 with reordered frames, and a key frame every eight."""
    with av.open(path, "w", options=options) as container:
        settings = {"crf": "12", "g": "8", "bf": "2", "sc_threshold": "0", "b_strategy": "0"}
        stream = container.add_stream("libx264", rate=25, options=settings)
        stream.width, stream.height = WIDTH, HEIGHT
        stream.codec_context.time_base = Fraction(1, 1000)
        if rotation or mirror:
            stream.set_display_rotation(rotation, hflip=mirror)
        for i, image in enumerate(images):
            frame = av.VideoFrame.from_ndarray(image, format="rgb24")
            frame.pts = milliseconds[i] if milliseconds else 40 * i
            frame.time_base = Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def shows(image, expected):
    return image.shape == expected.shape and abs(image.astype(int) - expected).mean() < 6


@pytest.mark.parametrize("name", ["clip.mp4", "my: [клип].MOV", "clip.mkv", "clip.ts"])
def test_frames_are_right_in_any_order(tmp_path, name):
    recording = open_recording(write_video(tmp_path / name), intrinsics=K)
    assert len(recording.frames) == 40
    for i in [*range(40), 39, 0, 33, 32, 7, 8, 8, 30, 15]:
        assert shows(recording.image(i), IMAGES[i]), i


def test_a_variable_frame_rate_keeps_its_times(tmp_path):
    times = [0, 33, 70, 200, 233, 600, 617]
    path = write_video(tmp_path / "clip.mp4", IMAGES[:7], times)
    recording = open_recording(path, intrinsics=K, frames="1::2")
    assert [frame.timestamp for frame in recording.frames] == pytest.approx([0.033, 0.2, 0.6])
    assert shows(recording.image(1), IMAGES[3])


def test_frames_trimmed_by_an_edit_list_are_not_shown(tmp_path):
    path = write_video(tmp_path / "clip.mp4", IMAGES[:12], list(range(-120, 360, 40)))
    recording = open_recording(path, intrinsics=K)
    assert (len(recording.frames), recording.frames[0].timestamp) == (9, 0)
    assert shows(recording.image(0), IMAGES[3])


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
def test_rotation_is_applied(tmp_path, degrees, mirror):
    path = write_video(tmp_path / "clip.mov", IMAGES[:2], rotation=degrees, mirror=mirror)
    recording = open_recording(path, intrinsics=K)
    expected = np.rot90(IMAGES[1], degrees // 90)[:, :: -1 if mirror else 1]
    assert shows(recording.image(1), expected)
    assert recording.frames[1].camera.width == expected.shape[1]


def test_threads_and_copies_read_the_same_frames(tmp_path):
    recording = open_recording(write_video(tmp_path / "clip.mp4"), intrinsics=K)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(shows, pool.map(recording.image, range(40)), IMAGES))
    assert shows(pickle.loads(pickle.dumps(recording)).image(20), IMAGES[20])


def test_a_long_video_is_thinned_to_its_sharp_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(thinning, "TARGET_FRAMES", 5)
    sharp = np.random.default_rng(0).integers(0, 256, (HEIGHT, WIDTH, 3), np.uint8)
    wanted = [1, 7, 20, 27, 34]
    images = [sharp if i in wanted else cv2.blur(sharp, (5, 5)) for i in range(37)]
    path = write_video(tmp_path / "clip.mp4", images)
    recording = open_recording(path, intrinsics=K)
    assert [frame.index for frame in recording.frames] == wanted
    assert "thinned from 37 frames to 5" in recording.notices[0]
    assert len(open_recording(path, intrinsics=K, frames=":").frames) == 37
    monkeypatch.setattr(thinning, "_SHARPNESS_BUDGET", 0)
    assert [f.index for f in open_recording(path, intrinsics=K).frames] == [0, 9, 18, 27, 36]


def test_depth_maps_go_with_a_video_in_order(tmp_path):
    path = write_video(tmp_path / "clip.mp4", IMAGES[:3])
    (tmp_path / "K.txt").write_text(K)
    for number in (1, 2):
        save(tmp_path / "maps" / f"{number}.png", slanted_plane() + number)
    with pytest.raises(SimSyncError, match="2 depth maps, but the video has 3"):
        open_recording(path, depth=tmp_path / "maps")
    save(tmp_path / "maps" / "3.png", slanted_plane() + 3)
    depth = open_recording(path, depth=tmp_path / "maps", frames="1:").depth(0)
    np.testing.assert_allclose(depth, (slanted_plane() + 2) / 1000, 1e-6)


def test_a_video_cut_before_its_index_is_refused(tmp_path):
    path = write_video(tmp_path / "clip.mp4")
    path.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(SimSyncError, match="truncated"):
        open_recording(path, intrinsics=K)


def test_a_video_cut_after_its_index_gives_what_it_has_and_says_so(tmp_path):
    path = write_video(tmp_path / "clip.mp4", movflags="faststart")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    recording = open_recording(path, intrinsics=K)
    assert "truncated" in recording.notices[0]
    right = []
    for i, frame in enumerate(recording.frames):
        try:
            right.append(shows(recording.image(i), IMAGES[round(frame.timestamp / 0.04)]))
        except FrameError:
            continue
    assert len(right) > 15 and all(right)


def test_reordered_frames_without_times_are_refused(tmp_path):
    with pytest.raises(SimSyncError, match="AVI file with reordered frames"):
        open_recording(write_video(tmp_path / "clip.avi"), intrinsics=K)


def test_a_playlist_is_not_followed(tmp_path):
    write_video(tmp_path / "clip.mp4", IMAGES[:2])
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile clip.mp4\n")
    with pytest.raises(SimSyncError, match="not a video"):
        open_recording(tmp_path / "list.mp4", intrinsics=K)


def test_a_video_without_intrinsics_gets_a_usual_camera_on_request(tmp_path):
    frames = open_recording(write_video(tmp_path / "a.mp4"), guess_intrinsics=True).frames
    assert {frame.camera_origin for frame in frames} == {"guess"}
    assert frames[7].camera.matrix.tolist() == [[54.4, 0, 31.5], [0, 54.4, 23.5], [0, 0, 1]]


@pytest.mark.parametrize("names", [["1.png", "2.png", "3.png"], ["frame_000001.jpg.png"]])
def test_a_videos_masks_go_by_their_order_or_by_the_frames_names(tmp_path, names):
    for name in names:
        mask = np.ones((HEIGHT, WIDTH), bool)
        mask[0] = name not in ("2.png", "frame_000001.jpg.png")
        save(tmp_path / "masks" / name, mask)
    recording = open_recording(write_video(tmp_path / "a.mp4", IMAGES[:3]), intrinsics=K)
    assert (~recording.mask(1)).sum() == WIDTH
