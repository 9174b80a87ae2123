"""`benchmarks/leaderboard.py`: adding folders to a store, and the pages that are written from it."""

import re
import runpy
import shutil
from types import SimpleNamespace

import pytest
from support import ROOT
from support.made_up import folder_of, reference, runs, tasks_of

from anticq_gym.training._published import Store, merged
from anticq_gym.training._report._rows import TaskResults

script = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks/leaderboard.py")))
ONE, TWO, LONG = "Whisper1Memory", "Whisper2Memory", 20_000_000
GOOD, POOR = [0.010, 0.012, 0.014, 0.016, 0.018], [0.2, 0.3, 0.4, 0.5, 0.6]


def store_of(*folders, replace=False):
    store = Store({}, [])
    for records in folders:
        store = merged(store, tasks_of(records), replace)
    return store


def rows_in(store):
    return [row for task in store.results() for row in task.rows() if row["steps"]]


@pytest.mark.parametrize("page", script.PAGES)
def test_a_page_is_what_the_script_would_write(page):
    text = (ROOT / page).read_text("utf-8")
    assert text == script.rewritten(ROOT, page, script.generated_parts(Store.read().results()))
    tables = {"README.md": {"anticipation"}, "docs/learners.md": {"sizes"}}.get(page, {"headline", "taught"})
    assert tables <= set(re.findall(r"<!-- (\S+) -->", text))
    assert not re.search(r"(?m)^\|.*(learned_filter|reward=expected)", text)


def test_a_folders_rows_come_back_from_the_store(tmp_path):
    records = runs(ONE, "a", GOOD, error=0.001, steps_declared=7, curve=[[500, 10.0]])
    records += runs(ONE, "a", POOR, steps=LONG) + runs(ONE, "a", GOOD[:2], ceiling=True)
    records += runs("Betting", "b", POOR)
    store_of(records).write(tmp_path)
    expected = [row for task in tasks_of(records) for row in task.rows()]
    assert [row for task in Store.read(tmp_path).results() for row in task.rows()] == expected


def test_folders_may_come_in_parts_twice_and_in_any_order(tmp_path):
    records = runs(ONE, "a", GOOD) + runs(ONE, "a", GOOD, ceiling=True) + runs(TWO, "b", POOR)
    store_of(records).write(tmp_path / "whole")
    store_of(records[5:], records[:7], records[3:], records).write(tmp_path / "parts")
    for name in ("results.csv", "index.json"):
        assert (tmp_path / "whole" / name).read_bytes() == (tmp_path / "parts" / name).read_bytes()


def test_a_rerun_that_agrees_within_its_error_changes_nothing():
    first = runs(ONE, "a", [0.10], error=0.01)
    assert store_of(first, runs(ONE, "a", [0.11], error=0.01)) == store_of(first)


@pytest.mark.parametrize(
    ("second", "message", "left"),
    [
        ({"regrets": [0.9]}, "a on Whisper1Memory, 2,000,000 steps, seed 0 costs 12 ", [0.9, 0.3]),
        ({"regrets": [0.9], "first_seed": 2, "learner_version": 2}, "another version", [0.9]),
        ({"regrets": [0.9], "first_seed": 2, "settings": {"steps": 2_000_000, "rate": 1}}, "other settings", [0.9]),
        ({"regrets": [0.9], "first_seed": 2, "defaults": {"rate": 2}}, "other settings", [0.9]),
    ],
)
def test_a_conflict_is_refused_unless_it_may_replace(second, message, left):
    folders = runs(ONE, "a", POOR[:2], defaults={"rate": 1}), runs(ONE, "a", **second)
    with pytest.raises(ValueError, match=message):
        store_of(*folders)
    assert [row["relative_regret"] for row in rows_in(store_of(*folders, replace=True))] == pytest.approx(left)


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"first_seed": 1000}, "for tuning"),
        ({"first_seed": 1000, "ceiling": True}, "the ceiling of a on .* for tuning"),
        ({"steps_used": 3_000_000}, r"not ranked: a \(over budget\)"),
        ({"steps_unknown": True}, "undeclared steps"),
        ({"steps_elsewhere": 1}, "used other envs"),
    ],
)
def test_what_broke_a_rule_is_never_published(facts, message):
    with pytest.raises(ValueError, match=message):
        store_of(runs(ONE, "a", GOOD, **facts), replace=True)


@pytest.mark.parametrize("change", [{"task": "mine"}, {"setup": reference(TWO)["setup"]}])
def test_only_built_in_tasks_are_published(change):
    (task,) = tasks_of(runs(ONE, "a", GOOD))
    with pytest.raises(ValueError, match="not a built-in task"):
        merged(Store({}, []), [TaskResults(task.reference | change, [])])


def test_unfinished_results_make_whole_pages(tmp_path):
    (tmp_path / "docs").mkdir()
    for name in ("leaderboard.md", "learners.md"):
        shutil.copy(ROOT / "docs" / name, tmp_path / "docs")
    (tmp_path / "README.md").write_text("Mine.\n<!-- anticipation --><!-- end -->\nAlso mine.\n")
    Store({}, []).write(tmp_path / "store")
    core, long = "Whisper3Memory", {"steps": LONG, "weights": 6000, "state_size": 33}
    records = runs(core, "gru_q", POOR, **long) + runs(TWO, "gru_q", GOOD[:2], **long)
    records += runs(core, "gru_q", GOOD, **long, ceiling=True) + runs(core, "delta_q", GOOD, **long)
    records += runs(core, "gru_taught", GOOD[:3], **long, teacher=True)
    records += runs("DeadlineMemory", "recurrent_ppo", POOR, steps=1_000_000)
    records[-1]["result"]["truncation_rate"] = 0.05
    script.publish([folder_of(records, tmp_path / "folder")], root=tmp_path, store_folder=tmp_path / "store")
    page = (tmp_path / "docs/leaderboard.md").read_text("utf-8")
    assert "| Whisper3 | 40% [20, 60]; n=5 | 1.4% [1.0, 1.8] | 1.4% [1.0, 1.8] |" in page
    assert "| Whisper3 | 1.2% (1.0 to 1.4) |" in page
    assert "| rung | Whisper2 |\n| --- | ---: |\n| gru_q | 1.1% (1.0 to 1.2); n=2 |" in page
    assert "| Deadline | 14.00 [12.00, 16.00]; 1% at the limit |" in page and script.NOTHING_YET in page
    assert "| delta_q | 6,000 to 6,000 | 33 |" in (tmp_path / "docs/learners.md").read_text("utf-8")
    assert (tmp_path / "docs" / re.findall(r"!\[.*\]\((.*)\)", page)[0]).exists()
    assert re.fullmatch(r"(?s)Mine.*\| Deadline .*mine.\n", (tmp_path / "README.md").read_text())
    with pytest.raises(ValueError, match="no run folder"):
        script.publish([tmp_path / "docs"], root=tmp_path, store_folder=tmp_path / "store")
