import bz2

import numpy as np
import pytest

from simsync_torch.errors import SimSyncError
from simsync_torch.io import decoding, limits
from simsync_torch.io.formats.pairs import read_pairs
from simsync_torch.io.text import read_table
from support.inputs import TEXT_FORMS

NAMES = ["a.png", "sub/b c.png", "кадр 3.png", "d.png"]


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_a_table_reads_the_same_however_it_was_saved(file, form):
    table = read_table(file(TEXT_FORMS[form]("1.5 -2 3e-2\n4 5.25 -6.125\n")))
    assert table.values.tolist() == [[1.5, -2, 0.03], [4, 5.25, -6.125]]


@pytest.mark.parametrize("form", ["clean", "utf-16", "crlf", "cr"])
@pytest.mark.parametrize(
    "bad", ["4 x 6", "4 5", "4 5 6 7", "4 1_0 6", "4,,6", "total 5 6", "#N/A 5 6"]
)
def test_a_bad_line_is_named_by_its_number(file, form, bad, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK_BYTES", 5)
    with pytest.raises(SimSyncError, match=r"table\.txt, line 4: "):
        read_table(file(TEXT_FORMS[form](f"# comment\n1 2 3\n\n{bad}\n7 8 9\n")))


def test_a_typo_in_the_first_row_is_not_taken_for_a_header(file):
    with pytest.raises(SimSyncError, match="line 1: 'l' is not a number"):
        read_table(file("l 2 3\n4 5 6\n"))


def test_a_possible_thousands_separator_is_refused(file):
    with pytest.raises(SimSyncError, match=r"line 2: '1\.234' is ambiguous"):
        read_table(file("0,5;1,5\n1.234;2,5\n"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "no rows"), (b"# only this\n", "no rows"), (b"\x89PNG\r\n\0\0\0\rIHDR", "not text")],
)
def test_a_file_without_a_table_is_refused(file, content, cause):
    with pytest.raises(SimSyncError, match=cause):
        read_table(file(content))


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(SimSyncError, match=r"gone\.txt does not exist"):
        read_table(tmp_path / "gone.txt")
    with pytest.raises(SimSyncError, match="is not a file"):
        read_table(tmp_path)


@pytest.mark.parametrize("pack", [bytes, bz2.compress])
def test_text_beyond_the_limit_is_refused(file, pack, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 1000)
    with pytest.raises(SimSyncError, match="the limit"):
        read_table(file(pack(b"1 2 3\n" * 1000)))


@pytest.mark.parametrize("form", TEXT_FORMS)
@pytest.mark.parametrize("text", ["0 3\n3 0\n", "d.png a.png\n"])
def test_pairs_read_the_same_however_they_were_saved(file, form, text):
    assert read_pairs(file(TEXT_FORMS[form](text)), NAMES).tolist() == [[0, 3]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1251"])
def test_pairs_may_name_files_with_spaces_and_other_scripts(file, encoding):
    text = 'sub\\b c.png кадр 3.png\n"b c.png" a\nкадр 3.png,d.png\n'
    pairs = read_pairs(file(text.encode(encoding)), NAMES)
    np.testing.assert_array_equal(pairs, [[1, 2], [0, 1], [2, 3]])


@pytest.mark.parametrize("bad", ["0 4", "-1 2", "1 1", "1", "0 1 2", "0.5 1", "a.png e.png"])
def test_a_bad_pair_is_named_by_its_line(file, bad):
    with pytest.raises(SimSyncError, match="line 3: "):
        read_pairs(file(f"0 1\n1 2\n{bad}\n"), NAMES)


def test_a_score_may_follow_two_names(file):
    assert read_pairs(file("first,second,score\na.png,d.png,0.9\n"), NAMES).tolist() == [[0, 3]]


def test_unknown_names_on_the_first_line_are_not_taken_for_a_header(file):
    with pytest.raises(SimSyncError, match="line 1: "):
        read_pairs(file("x.png y.png\na.png d.png\n"), NAMES)


def test_numbers_that_may_be_positions_or_stems_are_refused(file):
    names = ["1.png", "2.png", "3.png"]
    with pytest.raises(SimSyncError, match="positions or file names"):
        read_pairs(file("1 2\n"), names)
    assert read_pairs(file("1 2\n2 3\n"), names).tolist() == [[0, 1], [1, 2]]
    assert read_pairs(file("0 1\n1 2\n"), names).tolist() == [[0, 1], [1, 2]]
