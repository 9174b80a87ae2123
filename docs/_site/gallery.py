"""The gallery: a page for each task or ladder, from the task table, the solver and the published results."""

import itertools
import string
from pathlib import Path

import gymnasium as gym
import numpy as np
from PIL import Image
from stories import STORIES

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.solvers import optimal_policy, solve
from anticq_gym.solvers._solve import optima
from anticq_gym.tasks._registry import SHORT_NAMES, find_spec
from anticq_gym.training import published_results
from anticq_gym.training._report._ranking import medians
from anticq_gym.training._report._rows import Row
from anticq_gym.training._report._tables import estimate_text

PAGES = list(STORIES)
EPISODES_TRIED = 9
"""The picture shows the episode of median length among this many."""
FOOTNOTE = """
A `-v0` ID shows the belief, and a `Memory-v1` ID only the last event. [Tasks](../tasks.md) describes the observations,
and [the leaderboard](../leaderboard.md) has all published results.
"""


def names_on(page: str) -> list[str]:
    """The short names of a task's IDs, or of those of all rungs of a ladder."""
    names = [name for name in SHORT_NAMES if name.partition("Memory")[0].rstrip(string.digits) == page]
    return sorted(names)


def episode_picture(name: str) -> Image.Image:
    env = gym.make(find_spec(name), render_mode="rgb_array")
    policy = optimal_policy(env)

    def play(seed: int) -> int:
        observation, _ = env.reset(seed=seed)
        state = None
        for steps in itertools.count(1):
            actions, state = policy.predict(observation[None], state, np.array([steps == 1]))
            observation, _, terminated, truncated, _ = env.step(actions[0])
            if terminated or truncated:
                return steps

    play(sorted(range(EPISODES_TRIED), key=play)[EPISODES_TRIED // 2])
    return Image.fromarray(env.render())


def best_result(name: str, summaries: list[Row]) -> str:
    """Of the learners without hindsight or a teacher, at any budget."""
    own = [each for each in summaries if each["task"] == name and each["steps"] and not each["hindsight"]]
    own = [each for each in own if not (each["teacher"] or each["method"].startswith("learned_filter"))]
    if not own:
        return "none yet"
    best = min(own, key=lambda each: each["relative_regret"])
    return f"{estimate_text(best['estimate'])} by `{best['method']}`, {best['seeds']} seeds of {best['steps']:,} steps"


def table_line(name: str, summaries: list[Row]) -> str:
    setup = find_task(name)[1].for_scoring()
    optimum = setup.streams * np.mean([solution.cost for solution in optima(setup.pool)])
    optimum = solve(setup.mixture).cost if setup.mixture else optimum
    spaces = f"`Box({len(setup.bounds[0])})` | `Discrete({setup.action_count})`"
    return f"| `{find_spec(name).id}` | {spaces} | {optimum:.3f} | {best_result(name, summaries)} |"


def write_pages(folder: Path) -> None:
    summaries = medians(published_results())
    for page in PAGES:
        names = names_on(page)
        episode_picture(names[1]).save(folder / f"{page}.png")
        lines = [
            f"# {page}\n\n{STORIES[page]}\n",
            f"![An episode of {names[1]} under the optimal policy]({page}.png)\n",
            "| ID | observation | actions | optimal cost | lowest published median regret |",
            "| --- | --- | --- | ---: | --- |",
            *(table_line(name, summaries) for name in names),
            FOOTNOTE,
        ]
        (folder / f"{page}.md").write_text("\n".join(lines), "utf-8")
