import numpy as np
import pytest

from simsync_torch.datasets.opening import open_recording
from simsync_torch.errors import SimSyncError
from simsync_torch.io import masks
from support.inputs import HEIGHT, WIDTH, K, picture, save, write_images

KEEP = np.ones((HEIGHT, WIDTH), bool)
KEEP[32:, :16] = False
WHITE = KEEP.astype(np.uint8) * 255


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("a.jpg.png", WHITE),
        ("a.png", KEEP),
        ("a.png", KEEP.astype(np.uint8)),
        ("a.jpg", WHITE),
        ("a_mask.png", np.dstack([WHITE] * 3)),
        ("a.png", np.dstack([0 * WHITE] * 3 + [WHITE])),
    ],
)
def test_masks_are_found_by_name_and_a_missing_one_is_reported(tmp_path, name, values):
    write_images(tmp_path / "images", ["a.jpg", "b.jpg"])
    save(tmp_path / "masks" / name, values)
    recording = open_recording(tmp_path / "images", intrinsics=K)
    assert recording.has_masks and np.array_equal(recording.mask(0), KEEP)
    assert recording.mask(1) is None
    assert "1 of 2 frames have no mask" in recording.notices[-1]


def test_alpha_and_a_smaller_mask_both_count(tmp_path):
    save(tmp_path / "a.png", np.dstack([picture(), WHITE[::-1]]))
    assert np.array_equal(open_recording(tmp_path, intrinsics=K).mask(0), KEEP[::-1])
    save(tmp_path / "masks/mask.png", WHITE[::2, ::2])
    assert np.array_equal(open_recording(tmp_path, intrinsics=K).mask(0), KEEP & KEEP[::-1])


def test_an_image_without_alpha_is_not_decoded_for_its_mask(tmp_path, monkeypatch):
    save(write_images(tmp_path) / "3.png", np.dstack([picture(), WHITE]))
    monkeypatch.setattr(masks, "read_alpha", None)
    assert open_recording(tmp_path, intrinsics=K).mask(0) is None
    assert not open_recording(tmp_path, intrinsics=K, frames=":3").has_masks


@pytest.mark.parametrize(
    ("tag", "name", "stored", "turns"),
    [(6, "a.png", True, -1), (6, "a.png", False, -1), (3, "a.jpg.png", True, 2)],
)
def test_a_mask_is_turned_with_its_image(tmp_path, tag, name, stored, turns):
    save(tmp_path / "a.jpg", picture(), orientation=tag)
    upright = np.rot90(KEEP, turns)
    save(tmp_path / "masks" / name, KEEP if stored else upright)
    assert np.array_equal(open_recording(tmp_path, intrinsics=K).mask(0), upright)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("other.png", WHITE, r"there is other\.png.* 0\.png\.png"),
        ("0.png", WHITE[:20], "another shape"),
        ("0.png", 0 * WHITE, "all black"),
    ],
)
def test_masks_that_cannot_be_meant_are_refused(tmp_path, name, values, message):
    write_images(tmp_path / "images")
    with pytest.raises(SimSyncError, match=r"`masks=.*` is not a folder"):
        open_recording(tmp_path, intrinsics=K, masks=tmp_path / "given")
    save(tmp_path / "given" / name, values)
    with pytest.raises(SimSyncError, match=message):
        open_recording(tmp_path, intrinsics=K, masks=tmp_path / "given")


def test_another_inputs_masks_are_passed_over_with_a_notice(tmp_path):
    save(write_images(tmp_path) / "masks/other.png", WHITE)
    recording = open_recording(tmp_path, intrinsics=K)
    assert not recording.has_masks and "No masks are used" in recording.notices[-1]
