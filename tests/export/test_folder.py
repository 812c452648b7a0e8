import errno
import json
import os
import signal
import threading
import time

import pytest

from simsync_torch.cli.main import main
from simsync_torch.errors import SimSyncError
from simsync_torch.export.folder import INVENTORY, check_output_folder, staged_output

FIRST = {"trajectory.txt": "1", "trajectory_polished.txt": "1", "images/a/0.jpg": "1"}
SECOND = {"trajectory.txt": "2", "sparse/0/images.bin": "2"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def write(out, files, **options):
    with staged_output(out, **options) as stage:
        fill(stage, files)


def snapshot(folder):
    """Every file's text, and every empty folder."""
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_text()
        for path in folder.rglob("*")
        if path.is_file() or not any(path.iterdir())
    }


def content(folder):
    return {name: text for name, text in snapshot(folder).items() if name != INVENTORY}


def test_a_new_result_replaces_all_of_ours_and_nothing_else(tmp_path):
    theirs = {"notes.txt": "mine", "sparse/0/notes.txt": "mine"}
    write(tmp_path, FIRST)
    fill(tmp_path, theirs)
    check_output_folder(tmp_path)
    write(tmp_path, SECOND)
    assert content(tmp_path) == SECOND | theirs


def test_added_files_stay_until_the_next_result(tmp_path):
    write(tmp_path, FIRST)
    write(tmp_path, {"eval.json": "1"}, replace=False)
    assert content(tmp_path) == FIRST | {"eval.json": "1"}
    write(tmp_path, SECOND)
    assert content(tmp_path) == SECOND


@pytest.mark.parametrize("name", ["trajectory.txt", "sparse/0/images.bin", "sparse"])
def test_the_users_file_under_one_of_our_names_is_refused(tmp_path, name):
    fill(tmp_path, {name: "mine"})
    with pytest.raises(SimSyncError, match="not written by simsync"):
        check_output_folder(tmp_path)
    with pytest.raises(SimSyncError, match="not written by simsync"):
        write(tmp_path, SECOND)
    assert snapshot(tmp_path) == {name: "mine"}


def test_a_file_that_colmap_would_mix_with_our_model_is_refused(tmp_path):
    write(tmp_path, SECOND)
    fill(tmp_path, {"sparse/0/frames.bin": "mine"})
    with pytest.raises(SimSyncError, match=r"frames\.bin"):
        check_output_folder(tmp_path)


def test_a_file_that_the_user_edited_is_theirs(tmp_path):
    write(tmp_path, FIRST)
    fill(tmp_path, {"images/a/0.jpg": "retouched"})
    with pytest.raises(SimSyncError, match="changed since"):
        check_output_folder(tmp_path, ["images/"])
    write(tmp_path, SECOND)
    assert content(tmp_path) == SECOND | {"images/a/0.jpg": "retouched"}


def test_nothing_is_written_through_a_link(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "photos").mkdir()
    (tmp_path / "out/images").symlink_to(tmp_path / "photos")
    with pytest.raises(SimSyncError, match="images"):
        write(tmp_path / "out", FIRST)
    assert not any((tmp_path / "photos").iterdir())


@pytest.mark.parametrize("name", ["file", "file/out", "x" * 300])
def test_an_unusable_folder_is_found_beforehand(tmp_path, name):
    fill(tmp_path, {"file": ""})
    with pytest.raises(SimSyncError, match=name):
        check_output_folder(tmp_path / name)


def test_checking_or_failing_creates_nothing(tmp_path):
    check_output_folder(tmp_path / "a/b")
    with pytest.raises(SimSyncError, match="No space left"), staged_output(tmp_path / "a/b") as out:
        fill(out, FIRST)
        raise OSError(errno.ENOSPC, "No space left on device")
    assert snapshot(tmp_path) == {}


@pytest.mark.parametrize("renames", range(1, 8))
def test_ctrl_c_after_any_rename_restores_the_earlier_result(tmp_path, monkeypatch, renames):
    write(tmp_path, FIRST)
    before, done = snapshot(tmp_path), []

    def interrupted(source, target):
        done.append(os.rename(source, target))  # noqa: PTH104
        if len(done) == renames:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, SECOND)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    ("inventory", "cause"),
    [
        ([], "damaged"),
        ({"format_version": 1, "sha256": {"../other": ""}}, "damaged"),
        ({"format_version": 2}, "newer"),
    ],
)
def test_an_inventory_that_cannot_be_trusted_is_refused(tmp_path, inventory, cause):
    fill(tmp_path, {INVENTORY: json.dumps(inventory)})
    with pytest.raises(SimSyncError, match=cause):
        check_output_folder(tmp_path)


def stopped_writer(out, stop, renames):
    """The exit status of a process that gets a signal as it stages, or after so many renames."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    try:
        done = []

        def renamed(source, target):
            done.append(os.rename(source, target))  # noqa: PTH104
            if len(done) == renames:
                signal.raise_signal(stop)

        os.replace = renamed
        with staged_output(out) as stage:
            fill(stage, SECOND)
            if not renames:
                signal.raise_signal(stop)
    finally:
        os._exit(0)


forking = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs POSIX's signals")


@forking
@pytest.mark.parametrize("renames", range(8))
def test_sigterm_restores_the_earlier_result_and_still_ends_the_process(tmp_path, renames):
    write(tmp_path, FIRST)
    before = snapshot(tmp_path)
    assert stopped_writer(tmp_path, signal.SIGTERM, renames) == -signal.SIGTERM
    assert snapshot(tmp_path) == before


@forking
@pytest.mark.parametrize("renames", range(8))
def test_the_next_run_makes_one_whole_result_of_what_a_kill_left(tmp_path, renames):
    write(tmp_path, FIRST)
    assert stopped_writer(tmp_path, signal.SIGKILL, renames) == -signal.SIGKILL
    fill(tmp_path, theirs := {".simsync-my_notes/a.txt": "mine"})
    check_output_folder(tmp_path)
    # The fifth rename brings the new inventory.
    assert content(tmp_path) == (FIRST if renames < 5 else SECOND) | theirs


def test_two_writers_take_turns(tmp_path):
    events = []

    def writer(name):
        with staged_output(tmp_path / "out") as stage:
            events.append(name)
            fill(stage, {"trajectory.txt": name, f"images/{name}.jpg": name})
            time.sleep(0.05)
            events.append(name)

    threads = [threading.Thread(target=writer, args=name) for name in "abc"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(events) == 6 and events[::2] == events[1::2]
    last = events[-1]
    assert content(tmp_path / "out") == {"trajectory.txt": last, f"images/{last}.jpg": last}


def test_the_command_takes_sigterm_for_ctrl_c(monkeypatch, capsys):
    def execute(*_):
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("simsync_torch.cli.run.execute", execute)
    assert main(["run", "in", "--out", "out"]) == 130
    assert "Interrupted" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
