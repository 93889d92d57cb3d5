"""How work is batched and bounded, which files may be merged, and how results are put in place."""

import time
from types import SimpleNamespace

import pytest
from support import with_warnings

from jetcal import JetcalError
from jetcal.config.provenance import InputRecord
from jetcal.execution import cluster, threads
from jetcal.execution.checkpoints import Checkpoints
from jetcal.execution.engine import Engine
from jetcal.execution.job import ArraySums
from jetcal.histograms import merging
from jetcal.ntuple.finding import find_files
from jetcal.report.directory import OutputDirectory
from jetcal.sources.shards import histogram_file_inputs


@pytest.mark.parametrize(
    ("entries", "wanted"), [(0, [[3], [1], [2], [5], [1]]), (4, [[3, 1], [2, 5], [1]])]
)
def test_a_batch_ends_once_it_has_enough_entries(entries, wanted):
    tasks = [SimpleNamespace(entries=own) for own in (3, 1, 2, 5, 1)]
    assert [[task.entries for task in own] for own in cluster._batches(tasks, entries)] == wanted


@pytest.mark.parametrize(("count", "ahead"), [(1, 1), (3, 5)])
def test_threads_work_only_a_little_ahead_and_keep_the_order(count, ahead):
    items = iter(range(20))
    results = threads.map_in_order(str, items, count)
    assert next(results) == "0"
    assert next(items) == ahead
    assert list(results) == [str(k) for k in range(1, 20) if k != ahead]


@pytest.mark.parametrize(
    ("first", "second", "is_twice"),
    [
        (("a", "t", 0, 5), ("a", "t", 5, 9), False),
        (("a", "t", 0, 6), ("a", "t", 5, 9), True),
        (("a", "t", 0, 6), ("a", "t", 5, 5), False),
        (("a", "t", 0, 6), ("a", "u", 5, 9), False),
        (("a", "t", 0, 6), ("b", "t", 5, 9), False),
    ],
)
def test_entries_may_be_in_only_one_of_the_merged_files(first, second, is_twice):
    inputs = [
        ("shard", InputRecord(path="p", entries=9, identity=own, tree=tree, start=start, stop=stop))
        for own, tree, start, stop in (second, ("a", "v", 2, 3), first)
    ]
    if is_twice:
        with pytest.raises(JetcalError, match="counted twice"):
            merging._check_entries(inputs)
    else:
        merging._check_entries(inputs)


@pytest.mark.parametrize(
    ("seconds", "running", "saved"), [(60, 0, []), (60, 61, [3]), (0, 0, [1, 2, 3])]
)
def test_a_pass_is_saved_from_time_to_time_and_at_its_end_in_a_long_study(
    tmp_path, seconds, running, saved
):
    checkpoints = Checkpoints(tmp_path / "run", resume=True, seconds=seconds)
    job = SimpleNamespace(empty=lambda: ArraySums({}), load=id, add=lambda *_: None)
    seen = set()

    def look(*_):
        seen.add(checkpoints.restore("pass", job.empty()))

    engine = Engine(progress=look, checkpoints=checkpoints, started=time.monotonic() - running)
    engine.run("pass", job, [SimpleNamespace(entries=1)] * 3)
    look()
    assert sorted(seen - {0}) == saved


@pytest.mark.parametrize("option", ["2", "xsec=2", "entries=0:1"])
def test_no_histogram_file_takes_a_weight_or_a_range(option):
    with pytest.raises(JetcalError, match="takes no factor, xsec or entries"):
        histogram_file_inputs(find_files(["a.root", f"b.root {option}"]).files)


def test_only_the_same_run_fills_a_histogram_file_again(cli):
    toy = ("fill", "--model", "paper", "--jets", "100", "-o", "h.root")
    cli(*toy, "--shard", "0/2")
    cli(*toy, "--shard", "0/2")
    for other in (("--shard", "1/2"), ("--shard", "0/2", "--seed", "1")):
        assert "another run's histograms" in cli(*toy, *other, status=2).err
    cli(*toy, "--force")


def publish(directory, run, files, **options):
    with OutputDirectory(directory, run, **options).publishing() as scratch:
        for name, text in files.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_text(text)


def contents(directory):
    files = (path for path in directory.rglob("[!.]*") if path.is_file())
    return {str(path.relative_to(directory)): path.read_text() for path in files}


def test_new_results_replace_all_the_old_ones_and_go_beside_a_users_file(tmp_path):
    out = tmp_path / "new" / "out"
    publish(out, "1", {"summary.json": "1", "plots/a.png": "1", "b.txt": "1", "c.txt": "1"})
    (out / "b.txt").write_text("edited")
    (out / "c.txt").write_text("2")
    (out / ".partial-killed").mkdir()
    files = dict.fromkeys(("summary.json", "b.txt", "c.txt"), "2")
    _, said = with_warnings(publish, out, "2", files, force=True)
    assert contents(out) == files | {"b.txt": "edited", "b.jetcal.txt": "2"}
    assert "b.txt is yours and stays as it is; jetcal's is b.jetcal.txt" in said
    assert "c.txt" not in said
    assert not list(out.glob(".partial*"))


def test_only_the_checkpoint_of_another_run_needs_force(tmp_path):
    own = OutputDirectory(tmp_path, "one")
    assert not own.has_checkpoint
    own.checkpoint_prefix.parent.mkdir()
    own.checkpoint_prefix.with_name("one-raw.npz").touch()
    assert OutputDirectory(tmp_path, "one").has_checkpoint
    with pytest.raises(JetcalError, match="holds an unfinished run"):
        OutputDirectory(tmp_path, "two")
    assert not OutputDirectory(tmp_path, "two", force=True).has_checkpoint
