"""The code in the README, the docs and the examples runs, and the figures that they quote are the data's."""

import importlib.util
import re
import runpy
import shlex

import pytest
from support import NUDGE_RUNGS, ROOT, RUNGS, TASKS, problem_of, python

from anticq_gym import load_problem
from anticq_gym.cli._parser import make_parser
from anticq_gym.solvers._solve import optimum
from anticq_gym.tasks._table import BUILT_IN

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text("utf-8"))


def run(code, folder, *arguments):
    needs = {"stable_baselines3": "anticq_gym.training|stable_baselines3", "torchrl": "torchrl", "minari": "minari"}
    needs |= {"gymnax": "anticq_gym.jax", "matplotlib": "matplotlib", "memax": "memax"}
    for module, sign in needs.items():
        if re.search(sign, code) and not importlib.util.find_spec(module):
            pytest.skip(f"needs {module}")
    (folder / "script.py").write_text(code, "utf-8")
    return python("script.py", *arguments, cwd=folder, MINARI_DATASETS_PATH=str(folder)).stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_on_a_page_runs(page, tmp_path):
    assert run("\n".join(blocks(page, "python")), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("asset_anxiety", r"herding adds [1-9]"),
        ("q_learning", r"q-learning +relative regret +0\."),
        ("torchrl_dqn", r"relative regret [0-4]\."),
        ("memax_memory", r"\b1?\d\.\d% above the optimum"),  # The best timer is 77% above it.
        ("minari_dataset", "20 of 20 episodes"),
    ],
)
def test_an_example_runs(name, expected, tmp_path):
    assert re.search(expected, run((ROOT / f"examples/{name}.py").read_text("utf-8"), tmp_path))


def test_commands_parse_and_problem_files_load(tmp_path):
    commands = [line for page in PAGES for block in blocks(page, "bash") for line in block.splitlines()]
    parsed = [
        make_parser().parse_args(shlex.split(command, comments=True)[1:])
        for line in commands
        if (command := line.rpartition("| ")[2]).startswith("anticq ")
    ]
    assert {"compare", "train", "evaluate", "detect", "fit"} <= {arguments.command for arguments in parsed}
    problems = []
    for text in [block for page in PAGES for block in blocks(page, "toml")]:
        (tmp_path / "my.toml").write_text(text, "utf-8")
        problems.append(load_problem(tmp_path / "my.toml"))
    assert any(problem.false_alarm_cost == 4 for problem in problems)


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))]
    links = [(page, link) for page, link in links if not link.startswith("https://")]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)", page.read_text("utf-8")):
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / (file or page.name)).read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w-]", "", each.lower().replace(" ", "-")) for each in headings], (
                page.name,
                anchor,
            )


@pytest.mark.parametrize("task", TASKS + RUNGS[:6] + NUDGE_RUNGS)  # The tests of the hard tier have the families.
def test_the_optimal_costs_in_the_docs(task):
    quoted = re.search(rf"\| {task} \|.*\| (\d+\.\d+) \|", (ROOT / "docs/tasks.md").read_text("utf-8"))[1]
    assert f"{optimum(problem_of(task)).cost:.{len(quoted.partition('.')[2])}f}" == quoted


def test_every_task_has_a_story_of_two_sentences():
    stories = runpy.run_path(str(ROOT / "docs/_site/stories.py"))["STORIES"]
    assert {name.rstrip("0123456789") for name in BUILT_IN} == set(stories)
    assert {story.count(". ") for story in stories.values()} == {1}
