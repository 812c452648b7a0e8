"""What is done again, what folders are called, and what the summary says."""

import os
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from simsync_torch.cli.main import main
from simsync_torch.errors import SimSyncError
from simsync_torch.pipeline.batch import job, local
from simsync_torch.pipeline.batch.naming import name_folders
from simsync_torch.progress import silent
from support import batches
from support.batches import batch, begun, report, statuses, summary, write_inputs


@pytest.fixture(autouse=True)
def without_processes(monkeypatch):
    def pool(tasks, work, workers):
        run = batches.prepare(work.options)
        for task in tasks:
            try:
                yield task, run(Path(task.source), Path(task.folder), silent), ""
            except SimSyncError as error:
                yield task, batches.Outcome("failed", message=str(error)), ""

    monkeypatch.setattr(local, "run_locally", pool)


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()
    return names


def test_only_what_is_missing_or_changed_is_done_again():
    touch("photos/images/1.png")
    inputs = [*write_inputs(a="", b="", c="", blank="blank", bad="bad"), "photos"]
    batch(*inputs)
    assert len(begun()) == 6
    batch(*inputs, "--strict", "--workers", 3, "--device", "cuda")
    assert begun() == ["bad.mp4"]
    write_inputs(a="longer", bad="mended", new="")
    shutil.rmtree("out/b")
    Path("out/c/trajectory.txt").unlink()
    os.utime("photos/images/1.png", (0, 0))
    assert batch(*inputs, "new.mp4") == 1
    assert begun() == ["a.mp4", "b.mp4", "bad.mp4", "c.mp4", "new.mp4", "photos"]
    assert list(statuses().values()).count("solved") == 6


def test_a_change_of_flags_or_of_the_files_they_name_or_that_lie_beside_counts():
    inputs, flags = write_inputs(a=""), ["--masks", "cars"]
    touch("cars/1.png")
    batch(*inputs)
    for change in (), ("cars/2.png",), ("K.txt",), ("masks/1.png",):
        begun(), touch(*change)
        batch(*inputs, *flags)
        assert begun() == ["a.mp4"], change
    touch("notes.txt")
    batch(Path("a.mp4").resolve(), "--masks", "./cars/")
    assert not begun()


def test_a_result_that_the_ledger_does_not_know_is_not_taken_for_the_old_one():
    batch(*write_inputs(a=""))
    ledger = Path("out/simsync-batch.jsonl").read_bytes()
    batch("a.mp4", "--mesh")
    Path("out/simsync-batch.jsonl").write_bytes(ledger)  # As if killed just before the entry.
    batch("a.mp4")
    assert report("a")["options"] == {}


def test_a_corpus_may_move_with_its_results(monkeypatch):
    Path("here").mkdir()
    monkeypatch.chdir("here")
    batch(*write_inputs(a=""))
    begun()
    monkeypatch.chdir("..")
    monkeypatch.chdir(Path("here").rename("there"))
    assert batch("a.mp4") == 0
    assert not begun() and statuses() == {"a": "solved"}


def test_a_mistyped_flag_loses_nothing(capsys):
    batch(*write_inputs(a=""))
    begun()
    assert batch("a.mp4", "--solver", "mistyped") == 2
    assert "--solver is" in capsys.readouterr().err
    assert statuses() == {"a": "solved"}
    assert batch("a.mp4") == 0 and not begun()


@pytest.mark.parametrize(
    "name", ["solver", "matcher", "device", "depth", "frames", "intrinsics", "robust", "dense"]
)
def test_a_wrong_option_is_refused_before_any_input(name):
    with pytest.raises(SimSyncError, match="mistyped"):
        job.prepare({name: "mistyped"})


def test_inputs_of_one_name_get_folders_of_their_own_and_keep_them():
    inputs = touch("mon/walk.mp4", "tue/Walk.mp4", "run.mp4", "run.mov", "summary.csv.mp4", "x.mp4")
    assert batch(*inputs, "./x.mp4") == 0
    names = {row["input"]: row["folder"] for row in summary()}
    assert [names[name] for name in inputs[:2]] == ["mon-walk", "tue-Walk"]
    assert len(set(names.values())) == 6 and names["./x.mp4"] == "x"
    begun()
    assert batch(*touch("wed/x.mp4"), "x.mp4", "tue/Walk.mp4") == 0
    assert begun() == ["x.mp4"]
    assert list(statuses())[:3] == ["wed-x", "x", "tue-Walk"] and len(summary()) == 7
    for row in summary():
        assert Path(report(row["folder"])["source"]) == Path(row["input"]).absolute()


@given(st.sets(st.lists(st.text("aA-.1:é\udcff", min_size=1), min_size=1, max_size=5).map(tuple)))
def test_no_two_folders_are_one_on_any_file_system(paths):
    names = name_folders([Path("/", *parts) for parts in paths] + [Path("/" + "é" * 200)], ["a"])
    assert len({name.casefold() for name in names} - {"a"}) == len(paths) + 1
    assert all(0 < len(name.encode()) < 250 and name[0] != "." != name[-1] for name in names)


def test_names_stay_text_in_a_spreadsheet_and_stay_paths():
    stems = "=1+1", "+a", "@a", "0012", "1e5", "2024-01-02", "MAR1", "true", 'a,"b";c', "é", "march"
    write_inputs(**dict.fromkeys(stems, ""), bad="bad")
    assert batch("*.mp4") == 1
    assert (
        Path("out/summary.csv")
        .read_bytes()
        .startswith(
            b"\xef\xbb\xbfinput,folder,status,frames,solved,certified,trusted,seconds,message\r\n"
        )
    )
    rows = {row["folder"]: row for row in summary()}
    assert rows.keys() == {*(f"./{s}" for s in stems[:8]), "a,_b_;c", "é", "march", "bad"}
    assert rows.pop("bad")["message"] == "'=This is no video."
    for folder, row in rows.items():
        assert row["input"][0] not in "=+@" and Path(row["input"]).samefile(
            report(folder)["source"]
        )


def test_strict_asks_for_trust():
    inputs = write_inputs(a="", b="doubtful")
    assert [batch(*inputs), batch(*inputs, "--strict"), batch("a.mp4", "--strict")] == [0, 3, 0]


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("out/summary.csv", "my,own", "not written by simsync"),
        ("out/simsync-batch.jsonl", '{"format_version": 2}', "newer"),
        ("out/simsync-batch.jsonl", "[", "damaged"),
        ("out", "a file", "Cannot write"),
    ],
)
def test_what_is_in_the_way_is_refused_and_kept(file, content, message, capsys):
    Path(*touch(file)).write_text(content)
    assert batch(*write_inputs(a="")) == 2
    assert message in capsys.readouterr().err and Path(file).read_text() == content


@pytest.mark.parametrize("arguments", [[], ["a", "--workers=0"], ["a", "--timeout=nan"]])
def test_bad_arguments_create_nothing(arguments):
    assert batch(*arguments) == 2
    assert not Path("out").exists()


def test_every_flag_of_run_is_one_of_batch(capsys):
    def flags(command):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        return {word for word in capsys.readouterr().out.split() if word.startswith("--")}

    assert flags("batch") - flags("run") == {"--list", "--workers", "--ray", "--timeout"}
    assert flags("batch") > flags("run")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("v/a b.mp4\nv/é,#1.mp4\nv/lost.mp4", "utf-8"),
        ('# Monday\r\n"v\\a b.mp4"\r\n\r\n v/é,#1.mp4  # dark\r\nv/lost.mp4\r\n', "utf-16"),
        ("My clips\nid;File name\n1;v/a b.mp4\n;\n2;v/é,#1.mp4\n3;v/lost.mp4\n", "cp1252"),
        ('input,folder\n"v/a b.mp4",a\n"v/é,#1.mp4",b\n"v/lost.mp4",c\n', "utf-8-sig"),
        ("input;frames\nv/a b.mp4;8\nv/é,#1.mp4;8\nv/lost.mp4;\nTotal;16\n", "utf-8"),
        ('input,note\nv/a b.mp4,"dark,\nshaky"\n"v/é,#1.mp4",\nv/lost.mp4,a;b\tc;d\n', "utf-8"),
    ],
)
def test_a_list_is_read_however_it_was_saved(text, encoding):
    touch("v/a b.mp4", "v/é,#1.mp4")
    Path("list.txt").write_bytes(text.encode(encoding))
    assert batch("--list", "list.txt") == 1
    assert statuses() == {"a b": "solved", "é,#1": "solved", "lost": "failed"}


def test_a_quote_that_is_never_closed_swallows_no_input(capsys):
    Path("list.txt").write_text('input,note\na.mp4,"dark\nb.mp4,\n')
    assert batch("--list", "list.txt") == 2
    assert "never closed" in capsys.readouterr().err


def test_a_list_may_lie_with_its_inputs():
    Path(touch("v/list.txt", "v/a.mp4")[0]).write_text("a.mp4\n")
    assert batch("--list", "v/list.txt") == 0
