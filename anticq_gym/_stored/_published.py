"""Published results of format 1, in which a Memory task's name told its rewards by a version."""

from typing import Any

Record = dict[str, Any]


def upgrade_published(tasks: Record, lines: list[Record]) -> tuple[Record, list[Record]]:
    """The tasks by name and the lines, as format 2 has them. The share of episodes at the limit was not kept."""
    names = {
        name: f"{name}(reward=expected)" if name.endswith("Memory") else name.removesuffix("-v1") for name in tasks
    }
    methods = {"learned_filter": "learned_filter(reward=expected)"}
    upgraded = {}
    for name, task in tasks.items():
        setup = {"step_limit" if key == "max_episode_steps" else key: value for key, value in task["setup"].items()}
        upgraded[names[name]] = task | {"setup": setup}
    return upgraded, [
        line
        | {"task": names[line["task"]], "method": methods.get(line["method"], line["method"]), "truncation_rate": None}
        for line in lines
    ]
