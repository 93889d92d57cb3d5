"""The rules by which a text is taken for a table, each on the smallest text that needs it."""

import gzip

import numpy as np
import pytest

from jetcal import JetcalError
from jetcal.base.byte_source import LocalBytes
from jetcal.config.input_files import InputFile
from jetcal.ntuple.expressions import Branch
from jetcal.ntuple.formats import delimited_text as csv


def tree_of(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return csv.open_file(InputFile(str(path)), LocalBytes(path)).tree(None)


def column(tree, name, start=0, stop=None):
    (found,) = tree.read([Branch(name)], start, tree.entries if stop is None else stop).values()
    return found.values.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1,2\n3,4\n",
        "a,b\n1,2\n3,4",
        "# a b\n1 2\n3 4\n",
        "#a,b\n1,2\n3,4\n",
        "#,a,b\n7,1,2\n8,3,4\n",
        "a,b\n7,1,2\n8,3,4\n",
        ",a,b\n7,1,2\n8,3,4\n",
        "a,b\n1,2,\n3,4,\n",
        "a,b,\n1,2\n3,4\n",
        "a  b \n 1  2\n3\t4 \n",
        "a,b\nGeV,GeV\n1,2\n3,4\n",
        "a [GeV],b (GeV/c)\n1,2\n3,4\n",
        "a title\nof,five,words,and,commas\n\na,b\n1,2\n3,4\n",
        "run,7,of,9\na,b\n1,2\n3,4\n",
        "a,b\n1,2\n# a remark\n,\na,b\n3,4\n",
        'a,b,note\n1,2,"two\nlines"\n3,4,x\n',
        "c,a,b\n#7,1,2\n#8,3,4\n",
    ],
)
def test_each_of_these_is_the_same_table(tmp_path, text):
    tree = tree_of(tmp_path / "t.csv", text)
    assert (column(tree, "a"), column(tree, "b")) == ([1, 3], [2, 4])


@pytest.mark.parametrize(
    ("cells", "beside", "values"),
    [
        (["1,5", "2,250"], "7", [1.5, 2.25]),
        (["1,250", "2,500"], "7.5", [1250, 2500]),
        (["1.250", "2.500"], "7,5", [1250, 2500]),
        (["1,250", "2,500"], "7", [1.25, 2.5]),
        (["1.250,500", "2"], "7.5", [1250.5, 2]),
        (["1'250.5", "−2"], "7", [1250.5, -2]),
        (["TRUE", "false", "2"], "7", [1, 0, 2]),
        (["NA", "", "2"], "7", [np.nan, np.nan, 2]),
    ],
)
def test_a_column_shows_its_decimal_mark_or_takes_that_of_the_others(
    tmp_path, cells, beside, values
):
    text = "a;b\n" + "".join(f"{cell};{beside}\n" for cell in cells)
    np.testing.assert_array_equal(column(tree_of(tmp_path / "t.csv", text), "a"), values)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("title\n\na;b\n1;2\n\nx;4\n", "line 6: 'x' in column 'a' is not a number"),
        ("a,b\n1,2\n1,2\n1,2,5\n", "line 4: 3 fields, but the header has 2"),
        ("a,b\n1,2\n1\n", "line 3: 1 fields, but the header has 2"),
        ("a;b\n1,5;2\n1.5;2\n", "both . and ,"),
        ("a,a,b\n1,2,3\n", "two columns named 'a'"),
        ("1,2\n3,4\n", "holds no table"),
        ("a\n1\n2\n", "holds no table"),
        ("a,b\n1,2,3,4\n", "holds no table"),
        ("", "file: 0 bytes"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, text, said):
    with pytest.raises(JetcalError, match=said):
        column(tree_of(tmp_path / "t.csv", text), "a")


def test_blocks_join_at_whole_rows_and_count_their_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(csv, "_BLOCK_CHARACTERS", 40)
    rows = "".join(f'{k},2,"x\n\ny"\n' if k % 7 else f"{k},2,3\n" for k in range(50))
    tree = tree_of(tmp_path / "t.csv.gz", gzip.compress(f"a,b,c\n{rows}".encode()))
    assert len(tree.boundaries([])) > 5
    for start in range(0, 50, 3):
        for stop in range(start, 51, 4):
            assert column(tree, "a", start, stop) == list(range(start, stop))
    last_line = rows.count("\n") + 2
    with pytest.raises(JetcalError, match=f"line {last_line}: 'x'"):
        column(tree_of(tmp_path / "t.csv", f"a,b,c\n{rows}x,2,3\n"), "a")


def test_a_name_saved_by_windows_keeps_its_letters(tmp_path):
    assert column(tree_of(tmp_path / "t.csv", "µ€,b\n1,2\n".encode("cp1252")), "µ€") == [1]


def test_a_list_of_files_with_numbers_is_no_table(tmp_path):
    path = tmp_path / "list.txt"
    assert not csv.holds_table(path)
    for name, is_table in (("a.root", False), ("a", True)):
        path.write_text(f"name x y\n{name} 1 2\n")
        assert csv.holds_table(path) == is_table
