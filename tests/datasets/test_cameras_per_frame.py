"""`intrinsics` with a camera for each frame, as a zoom needs."""

import io
import json

import numpy as np
import pytest

from simsync_torch.datasets import thinning
from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError, SimSyncWarning
from simsync_torch.geometry.camera import Camera
from support.inputs import TEXT_FORMS, picture, write_images
from support.media import write_video

# Twelve frames, and twelve numbers: the count of one camera with eight coefficients.
ROWS = np.array([[60.5 + n, 61.5 + n, 31.25 + n % 3, 24.5] for n in range(12)])
MATRICES = np.array([[[fx, 0, cx], [0, fy, cy], [0, 0, 1]] for fx, fy, cx, cy in ROWS])
PADDED = np.pad(MATRICES, ((0, 0), (0, 1), (0, 1))) + np.diag([0, 0, 0, 1])
CAMERAS = [Camera(64, 48, *row) for row in ROWS]
NAMES = "fx", "fy", "cx", "cy"


def table(rows, **options):
    np.savetxt(text := io.StringIO(), rows, "%g", comments="", **options)
    return text.getvalue()


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("video") / "a.mp4", list(map(picture, range(12))))


@pytest.fixture
def cameras(video, tmp_path):
    def read(content, source=video, **options):
        path = tmp_path / "cameras.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [f.camera for f in open_recording(source, intrinsics=path, **options).frames]

    return read


@pytest.mark.parametrize(
    "text",
    [
        table(np.c_[range(12), ROWS]),
        table(ROWS[:, [2, 3, 0, 1]], header="# cx cy fx fy"),
        table(np.c_[np.arange(12) / 30, ROWS], header="time,fx,fy,cx,cy", delimiter=","),
        table(np.c_[range(12), ROWS], header=",fx,fy,cx,cy", delimiter=","),
        table(MATRICES.reshape(-1, 9)),
        table(MATRICES.reshape(-1, 3)),
        table(PADDED.reshape(-1, 4)),
        repr(ROWS),
        str(MATRICES),
    ],
    ids=lambda text: repr(text[:20]),
)
def test_each_frame_of_a_video_gets_its_own_camera(cameras, text):
    assert cameras(text) == CAMERAS


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_the_rows_read_the_same_however_they_were_saved(cameras, form):
    assert cameras(TEXT_FORMS[form](table(ROWS))) == CAMERAS


@pytest.mark.parametrize(
    ("name", "save"),
    [("K.npy", np.save), ("K.json", lambda path, a: path.write_text(json.dumps(a.tolist())))],
)
@pytest.mark.parametrize("array", [ROWS, MATRICES], ids=["rows", "matrices"])
def test_they_may_be_an_array(video, tmp_path, name, save, array):
    save(tmp_path / name, array)
    assert [f.camera for f in open_recording(video, intrinsics=tmp_path / name).frames] == CAMERAS


def test_they_may_be_a_list_of_named_numbers(video, tmp_path):
    (path := tmp_path / "K.json").write_text(
        json.dumps([dict(zip(NAMES, row, strict=True)) for row in ROWS])
    )
    assert [f.camera for f in open_recording(video, intrinsics=path).frames] == CAMERAS


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_few_rows_are_not_taken_for_a_matrix_or_a_lens(cameras, count):
    assert cameras(table(ROWS[:count]), frames=f":{count}") == CAMERAS[:count]


def test_a_row_may_hold_a_lens(cameras):
    lenses = [(-0.1 + n / 64, 0.02, 0, 0) for n in range(12)]
    found = cameras(table(np.c_[ROWS, lenses]))
    assert np.allclose([camera.distortion for camera in found], lenses)
    assert all(camera.fisheye for camera in cameras(table(np.c_[ROWS, lenses], header="# fisheye")))


def test_the_rows_are_for_all_frames_or_for_the_selected_ones(cameras):
    assert cameras(table(ROWS), frames="1::3") == CAMERAS[1::3]
    assert cameras(table(ROWS[1::3]), frames="1::3") == CAMERAS[1::3]
    with pytest.raises(SimSyncError, match=r"holds 5 cameras.* input's 12 or of the 4 that"):
        cameras(table(ROWS[:5]), frames="1::3")


def test_a_thinned_video_keeps_each_frames_own_row(video, tmp_path, monkeypatch):
    monkeypatch.setattr(thinning, "TARGET_FRAMES", 4)
    np.savetxt(tmp_path / "K.txt", ROWS)
    recording = open_recording(video, intrinsics=tmp_path / "K.txt")
    assert len(recording.frames) == 4
    assert all(frame.camera == CAMERAS[frame.index] for frame in recording.frames)
    assert sum("Intrinsics from" in notice for notice in recording.notices) == 1


def test_a_column_of_names_pairs_the_rows_with_the_images(cameras, tmp_path):
    folder = write_images(tmp_path / "images", ["1.png", "2.png", "10.png"])
    rows = [f"{name}.png {table(ROWS[[n]])}" for name, n in [(1, 0), (10, 2), (2, 1)]]
    assert cameras("name fx fy cx cy\n" + "".join(rows), folder) == CAMERAS[:3]


def test_a_doubt_about_many_rows_is_given_once(cameras):
    with pytest.warns(SimSyncWarning, match="principal point") as caught:
        cameras(table(ROWS + np.array([0, 0, 6, 0])))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table(ROWS[:11]), "holds 11 cameras"),
        (table(ROWS[[0, 0]]), "holds 2 cameras. Give one for all"),
        (table(ROWS[:5]) + "0 0 0 0\n" + table(ROWS[6:]), "line 6: fx=0"),
        (table(ROWS[:5]) + "60 61 31\n" + table(ROWS[6:]), "line 6: 3 fields"),
        (table(ROWS[:5]) + "60 nan 31 24\n" + table(ROWS[6:]), "line 6: 'nan'"),
        (table(np.c_[range(12), ROWS][::-1], header="frame fx fy cx cy"), "line 3: its frame"),
    ],
    ids=lambda value: value[-16:].strip(),
)
def test_a_faulty_table_is_refused_by_its_line(cameras, text, cause):
    with pytest.raises(SimSyncError, match=cause):
        cameras(text)
