"""Made-up records, for testing what is said about results without training anything."""

import functools
import json

from anticq_gym.envs._finding._find_task import find_task, rung_of, tier_of
from anticq_gym.training._report._rows import by_task
from anticq_gym.training._runs._jobs import Job

OPTIMAL, TIMER = 10.0, 30.0
BUDGET = 2_000_000


def _result(regret, error=0.0):
    return {"cost": OPTIMAL * (1 + regret), "error": OPTIMAL * error, "delay": 1.0, "false_alarm_rate": 0.1}


@functools.cache
def reference(task):
    setup = find_task(task)[1]
    results = {"optimal": _result(0), "classical": _result(-0.5), "timer": _result(TIMER / OPTIMAL - 1)}
    place = {"tier": tier_of(setup), "rung": rung_of(setup)}
    return {**Job(task, setup).identity(), **place, "versions": {"numpy": "2"}, "results": results}


def runs(task, method, regrets, *, error=0.0, steps=BUDGET, first_seed=0, **more):
    """One for each of the relative `regrets`. The `error` is relative too."""
    common = {key: reference(task)[key] for key in ("format", "task", "setup", "versions")}
    common |= {"method": method, "settings": {"steps": steps}, "learner_version": 1, "built_in": method}
    common |= {"seconds": 1.0, "steps_used": steps, "steps_elsewhere": 0, "curve": []}
    common["hindsight"] = False if common["setup"]["reward"] == "flat" else None
    return [
        common | {"seed": seed, "result": _result(regret, error)} | more
        for seed, regret in enumerate(regrets, first_seed)
    ]


def _with_references(records):
    return [*(reference(task) for task in dict.fromkeys(record["task"] for record in records)), *records]


def tasks_of(records):
    return by_task(_with_references(records))


def rows_of(records):
    return [row for task in tasks_of(records) for row in task.rows()]


def folder_of(records, path):
    (path / "runs").mkdir(parents=True)
    for index, record in enumerate(_with_references(records)):
        (path / f"runs/{index:010}.json").write_text(json.dumps(record))
    return path
