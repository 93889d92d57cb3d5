"""Reading what people saved, and the proofs by which jetcal knows its own files."""

import json
import stat
import tempfile
from pathlib import Path

import pytest

from jetcal import JetcalError
from jetcal.base import files, own_files


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("text", ["a", "a\nη\n"])
def test_any_encoding_and_line_ending_gives_the_text(mark, encoding, text):
    for ending in ("\n", "\r\n", "\r"):
        saved = (mark + text.replace("\n", ending)).encode(encoding)
        assert files.decode(saved, "list") == text


def test_bytes_that_are_no_text_are_named_with_their_line():
    with pytest.raises(JetcalError, match="list, line 3: not UTF-8"):
        files.decode(b"\nb\n\xb5\n\n", "list")


def test_a_file_is_read_up_to_its_limit(tmp_path):
    path = tmp_path / "list"
    path.write_bytes(b"root" + b"x" * (10**6 - 4))
    assert len(files.read_bytes(path, "a list", 1)) == 10**6
    path.write_bytes(b"x" * (10**6 + 1))
    with pytest.raises(JetcalError, match="larger than 1 MB"):
        files.read_bytes(path, "a list", 1)
    path.write_bytes(b"root\0\0")
    with pytest.raises(JetcalError, match="is a ROOT file, where a list is expected"):
        files.read_bytes(path, "a list", 1)


def test_toml_may_nest_twenty_deep(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(f"b = 1\na = {'[' * 19}{']' * 19}")
    assert set(files.read_toml(path)) == {"a", "b"}
    path.write_text(f"b = 1\na = {'[' * 20}{']' * 20}")
    with pytest.raises(JetcalError, match="deeper than the limit of 20"):
        files.read_toml(path)


def test_only_paths_are_joined():
    assert files.joined_paths(["a", Path("b")]) == "a,b"
    for other in (["a", 3], [], 3):
        assert files.joined_paths(other) is other


def test_a_path_is_local():
    assert files.as_path("file:///d/a") == Path("/d/a")
    assert files.as_path("~/a") == Path.home() / "a"
    for wrong in ("", "a\0", "https://host/a", 3):
        with pytest.raises(JetcalError, match="path must be"):
            files.as_path(wrong)


def test_a_reason_is_one_line_without_the_number_of_the_error():
    assert files.reason(OSError(28, "No space")) == "No space"
    assert files.reason(OSError("two\n  lines")) == "two lines"
    assert files.reason(KeyError()) == "KeyError"


def test_a_scratch_directory_that_others_can_enter_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    made = files.private_scratch_directory("test")
    assert stat.S_IMODE(made.stat().st_mode) == 0o700
    assert files.private_scratch_directory("test") == made
    made.chmod(0o710)
    assert files.private_scratch_directory("test") is None


def test_an_empty_file_or_one_of_the_same_kind_may_be_replaced(tmp_path):
    path = tmp_path / "new" / "deep" / "t.csv"
    own_files.write_own_files({path: b"ours"}, own_files.TABLE)
    own_files.check_replaceable(path, own_files.TABLE)
    own_files.check_replaceable(path, own_files.EXPORT, force=True)
    with pytest.raises(JetcalError, match="holds a table, not an export"):
        own_files.check_replaceable(path, own_files.EXPORT)
    path.write_bytes(b"")
    own_files.check_replaceable(path, own_files.EXPORT)
    path.write_bytes(b"x")
    with pytest.raises(JetcalError, match="not from jetcal"):
        own_files.check_replaceable(path, own_files.TABLE, force=True)


def test_a_users_file_stops_all_writing_unless_it_has_the_very_bytes(tmp_path):
    new, theirs = tmp_path / "new", tmp_path / "theirs"
    theirs.write_bytes(b"of a user")
    with pytest.raises(JetcalError, match="not from jetcal"):
        own_files.write_own_files({new: b"a", theirs: b"of jetcal"}, own_files.TABLE)
    assert not new.exists()
    own_files.write_own_files({new: b"a", theirs: b"of a user"}, own_files.TABLE)
    assert new.exists()


def test_two_files_of_one_size_are_both_noted_in_the_users_ledger(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    own_files.write_own_files({tmp_path / "a": b"a", tmp_path / "b": b"b"}, own_files.TABLE)
    assert len(list(tmp_path.glob("state/jetcal/written/1/*"))) == 2


def test_a_manifest_proves_only_unchanged_files_inside_its_directory(tmp_path):
    directory = tmp_path / "study"
    directory.mkdir()
    names = ["same", "edited", "../outside"]
    for name in [*names, "unlisted"]:
        (directory / name).write_text("a")
    checksums = {name: own_files.file_checksum(directory / name) for name in names}
    stored = {"run": "r", "files": names, "checksums": checksums}
    (directory / own_files.MANIFEST).write_text(json.dumps(stored))
    (directory / "edited").write_text("b")
    manifest = own_files.Manifest.read(directory)
    assert [n for n in [*names, "unlisted"] if manifest.proves(directory / n)] == ["same"]
