"""The records of run folders of format 1, and the policies beside them."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from anticq_gym._support._text import labelled

Record = dict[str, Any]
_FIRST_LEARNED_FILTER = "d633d062c5f252dd"
"""The fingerprint by which `learned_filter` was recorded before built-in learners had versions."""


def upgraded(record: Record, usual_settings: Callable[[str, bool], Mapping[str, Any] | None]) -> Record:
    """The record with today's keys and names. It keeps its `format`, by which no new run is let to join it.

    `usual_settings(name, memory)` gives those of a built-in learner, or None if there is none of that name.
    """
    setup = {"step_limit" if key == "max_episode_steps" else key: value for key, value in record["setup"].items()}
    task, memory = record["task"], setup["observation"] == "memory"
    if memory and setup["reward"] == "flat":
        task = re.sub(r"Memory-v1(?=\(|$)", "Memory", task, count=1)
    elif memory or setup["reward"] != "expected":
        task = labelled(task, {"reward": setup["reward"]})
    record = {**record, "task": task, "setup": setup}
    if record["method"] is None:
        place = {"rung": None, "tier": "hard" if record.get("rung") else "basic"}
        return place | record | {"results": {name: _with_regions(each) for name, each in record["results"].items()}}
    record = _with_learner_version(record) | {"result": _with_regions(record["result"])}
    changes = {key: value for key, value in record["settings"].items() if key not in ("steps", "code")}
    if record["built_in"] == "learned_filter":
        changes["reward"] = "expected"
    elif "code" not in record["settings"]:
        # Under protocol 1 the usual settings were others, so there a difference from today's shows no change.
        usual = usual_settings(record["built_in"], memory) if record.get("protocol", 1) > 1 else None
        changes = {key: value for key, value in changes.items() if usual is not None and usual.get(key) != value}
    return {**record, "method": labelled(record["method"], changes)}


def _with_regions(result: Record) -> Record:
    """Before there were nudges, a result said only where its policy stops, which is action 1."""
    if "regions" in result or not result.get("stopping_sets"):
        return result
    return result | {"regions": [[[low, high, 1] for low, high in each] for each in result["stopping_sets"]]}


def _with_learner_version(record: Record) -> Record:
    """The first two releases recorded no versions of learners. Their built-in ones were all at version 1."""
    if "learner_version" in record:
        return record
    settings = dict(record["settings"])
    if settings.get("code") == _FIRST_LEARNED_FILTER:
        del settings["code"]
        return {**record, "settings": settings, "built_in": "learned_filter", "learner_version": 1}
    if "code" in settings:
        return {**record, "built_in": None, "learner_version": None}
    return {**record, "built_in": record["method"], "learner_version": 1}


def trained_on(file_name: str, record: Record) -> Record:
    """What is known of a policy's task, where its file does not say: from its run's record, or else from its name."""
    if "setup" in record:
        observation = "belief" if record.get("ceiling") else record["setup"]["observation"]
        return {"observation": observation, "streams": record["setup"].get("streams", 1)}
    if re.match(r"\w+Memory(_\w+)?-\w+-\d+-[0-9a-f]{10}\.", file_name):
        return {"observation": "memory"}
    return {}
