"""Which files a name stands for, and which of them are read as friends or left out."""

import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from jetcal import JetcalError
from jetcal.config.input_files import InputFile, Normalisation
from jetcal.ntuple.finding import FoundFiles, absolute_friend, find_files
from jetcal.ntuple.normalisation import normalisation_warnings


@pytest.fixture
def made(tmp_path, monkeypatch):
    """Makes files in the working directory, from their names and texts."""
    monkeypatch.chdir(tmp_path)

    def make(*empty, **texts):
        lists = {f"{name}.txt": text for name, text in texts.items()}
        for name, text in (dict.fromkeys(empty, "") | lists).items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(text)

    return make


def names(found):
    return [Path(item.path).name for item in found.files]


number = st.builds(str.zfill, st.integers(0, 12).map(str), st.integers(0, 3))


@given(number, number)
def test_braces_give_what_a_shell_gives(first, last):
    pattern = f"{{a,b}}_{{{first}..{last}}}.root"
    shell = subprocess.run(["bash", "-c", f"echo {pattern}"], capture_output=True, check=True)
    assert names(find_files(pattern)) == shell.stdout.decode().split()


def test_lists_hand_down_what_is_said_of_them(made):
    made(inner="a.root:own 2\nb.root entries=1:2", outer="z.root\ninner.txt:tree 3")
    found = find_files("outer.txt 5 xsec=7").files
    assert [(item.tree, item.factor, item.entries) for item in found] == [
        (None, 5, None),
        ("own", 30, None),
        ("tree", 15, (1, 2)),
    ]
    assert {(item.normalisation, Path(item.listed_as).name) for item in found} == {
        (Normalisation(7), "outer.txt")
    }
    with pytest.raises(JetcalError, match=r"b\.root has entries both of its own and from"):
        find_files("inner.txt entries=0:9")


def test_lists_may_nest_twenty_deep(made):
    made(**{f"list{k}": f"list{k + 1}.txt" for k in range(20)}, list20="a.root")
    assert names(find_files("list1.txt")) == ["a.root"]
    with pytest.raises(JetcalError, match="deeper than the limit of 20"):
        find_files("list0.txt")


@pytest.mark.parametrize(("tables", "ending"), [(10, ""), (11, " and 1 more")])
def test_a_directory_names_ten_of_the_files_that_it_leaves_out(made, tables, ending):
    made("d/a.root.1", "d/.b.root", *(f"d/{k:x}.csv" for k in range(tables)))
    found = find_files("d")
    assert names(found) == ["a.root.1"]
    assert f"9.csv (CSV or HDF5){ending}; name any" in found.warnings[0]


def test_a_repeat_must_be_read_alike_and_another_tree_is_no_repeat(made):
    made("a.root")
    Path("link.root").symlink_to("a.root")
    found = find_files(["a.root", "link.root", "a.root:t"]).without_repeats()
    assert [item.tree for item in found.files] == [None, "t"]
    assert "link.root is the same as" in found.warnings[0]
    for other, said in (("2", "factors: 1 and 2"), ("entries=0:1", "cross sections or entries")):
        with pytest.raises(JetcalError, match=f"listed twice, with different {said}"):
            find_files(["a.root", f"a.root {other}"]).without_repeats()


def test_a_friend_beside_a_url_keeps_its_token_and_one_elsewhere_does_not():
    found = FoundFiles([InputFile("https://host/d/a.root?token=1")], [])
    patterns = ["{dir}/{stem}_f.root", "https://other/{name}", "tree"]
    assert found.with_friends(patterns).files[0].friends == (
        InputFile("https://host/d/a_f.root?token=1"),
        InputFile("https://other/a.root"),
        InputFile("https://host/d/a.root?token=1", "tree"),
    )


@pytest.mark.parametrize(
    ("friend", "said"),
    [
        ("f.root 2", "no factor, xsec or entries"),
        ("f.root xsec=2", "no factor, xsec or entries"),
        ("f.root entries=0:1", "no factor, xsec or entries"),
        ("f{1,2}.root", r"names 2 file\(s\) for 1 input"),
        ("{stem}{1,2}.root", "gives 2 files for"),
    ],
)
def test_a_friend_is_one_whole_file(friend, said):
    with pytest.raises(JetcalError, match=said):
        find_files("a.root").with_friends([friend])


def test_a_recorded_friend_is_found_from_any_directory():
    for unchanged in ("tree", "{dir}/f.root", "~/f.root", "https://host/f.root"):
        assert absolute_friend(unchanged) == unchanged
    assert absolute_friend("@f.txt") == f"@{Path.cwd()}/f.txt"
    assert absolute_friend("{stem}.root") == f"{Path.cwd()}/{{stem}}.root"


@pytest.mark.parametrize(
    ("inputs", "skipped", "said"),
    [
        (["a* xsec=1", "b* xsec=1"], [], "a* and b* have the same xsec=1.0"),
        (["a* xsec=1 sample=s", "b* xsec=1 sample=s"], [], None),
        (["a* xsec=1", "b.root xsec=1"], [], None),
        (["a* xsec=1", "b*"], [], "b.root has no cross section"),
        (["a* xsec=1", "b* 2"], [], None),
        (["a*", "b*"], [], None),
        (["a*"], ["b* xsec=1 sumw=2"], "lacks skipped files"),
        (["a*"], ["b* xsec=1"], None),
    ],
)
def test_samples_that_may_be_weighted_wrongly_are_named(made, inputs, skipped, said):
    made("a.root", "b.root")
    left_out = find_files(skipped).files if skipped else []
    found = normalisation_warnings(find_files(inputs).files, left_out)
    assert [said in text for text in found] == ([True] if said else [])
