"""Names, tiers and budgets of the open tasks, and how their runs are recorded and ranked."""

import gymnasium as gym
import pytest
from support import NUDGE_RUNGS, RUNGS, learners, problem_of
from support.runs import compare_here, learners_rows

import anticq_gym
from anticq_gym.envs._finding._find_task import find_task, tier_of
from anticq_gym.training._plan import name_tasks, plan_jobs


def planned(tasks, learner):
    return [job for job in plan_jobs(name_tasks(tasks), {learner: learner}) if job.learner]


def test_the_open_tier_has_the_hard_tiers_budget():
    jobs = planned(["open"], "stacked_ppo")
    assert [job.task for job in jobs] == [f"{rung}Memory" for rung in (*RUNGS, *NUDGE_RUNGS)]
    assert {(job.steps, job.setup.reward, tier_of(job.setup)) for job in jobs} == {(2_000_000, "flat", "open")}
    jobs = planned(["hard"], "stacked_ppo")
    assert [job.task for job in jobs] == [rung + suffix for suffix in ("", "Memory") for rung in RUNGS]
    assert {(job.steps, job.setup.reward, tier_of(job.setup)) for job in jobs} == {
        (2_000_000, "expected", "hard"),
        (2_000_000, "flat", "open"),
    }
    assert {(job.task, job.steps) for job in planned(["nudge"], "ppo")} == {(rung, 2_000_000) for rung in NUDGE_RUNGS}
    assert len(name_tasks(["basic"])) == 14


def test_reference_stands_for_the_learners_that_suit_a_task():
    shown = gym.make("anticq/Whisper1Memory-v1", reward="expected")
    assert {job.learner.name for job in planned([shown], "reference")} == {"recurrent_ppo", "stacked_ppo"}
    names = {job.learner.name for job in planned(["open"], "reference")}
    assert {"recurrent_ppo", "stacked_ppo", "gru_ppo"} <= names and "ppo" not in names


def test_every_way_to_name_a_twin(tmp_path):
    name, setup = find_task("Whisper1Memory-v1")
    assert find_task("anticq/Whisper1Memory-v1") == find_task(gym.make("anticq/Whisper1Memory-v1")) == (name, setup)
    assert find_task("Whisper1Memory") == (name, setup)
    (tmp_path / "mine.toml").write_text('task = "Whisper1"')
    assert find_task(f"{tmp_path}/mine.toml:Memory") == ("mineMemory", setup)
    anticq_gym.register("twins/Mine-v1", "Whisper1", reward="flat")
    try:
        assert find_task("twins/MineMemory-v1") == ("MineMemory", setup)
    finally:
        del gym.registry["twins/Mine-v1"], gym.registry["twins/MineMemory-v1"]
    assert find_task("Nudge1Memory") == find_task("Nudge1Memory-v1")


def test_hindsight_is_recorded_and_ranked_apart_and_other_envs_are_not_ranked(tmp_path, capsys, rough_scores):
    (file := tmp_path / "quick.toml").write_text(problem_of("Betting", change_rate=0.3).to_toml())
    entrants = [learners.eager, learners.asks_for_hindsight, learners.peeks]
    comparison = compare_here([f"{file}:Memory-v1"], entrants, seeds=1, out=tmp_path / "open")
    rows = learners_rows(comparison)
    assert [rows[each.__name__]["hindsight"] for each in entrants] == [False, True, None]
    assert rows["peeks"]["steps_elsewhere"] == 1 and capsys.readouterr().err == ""
    board = [(entry["method"], entry["hindsight"]) for entry in comparison.leaderboard]
    assert board[:2] == [("eager", False), ("asks_for_hindsight", True)] and "peeks" not in dict(board)
    assert {hindsight for _, hindsight in board[2:]} == {None}

    comparison = compare_here(
        [f"{file}:Memory"], entrants, seeds=1, params={"reward": "expected"}, out=tmp_path / "shown"
    )
    assert {row["hindsight"] for row in comparison.rows} == {None}
    assert "peeks" in [entry["method"] for entry in comparison.leaderboard]
    assert {row["task"] for row in comparison.rows} == {"quickMemory(reward=expected)"}


@pytest.mark.slow
def test_a_model_that_was_trained_on_wrapped_or_remote_envs_is_scored(tmp_path, rough_scores):
    def wrapped(make_env, seed, steps, remote):
        from stable_baselines3 import A2C
        from stable_baselines3.common.vec_env import SubprocVecEnv

        if remote:
            env = SubprocVecEnv([lambda: make_env(hindsight=True)], start_method="fork")
        else:
            env = gym.wrappers.FrameStackObservation(make_env(), 2)
        model = A2C("MlpPolicy", env, seed=seed).learn(steps)
        model.policy.action_net.bias.data[1] = 10  # A policy that stops at once is quick to score.
        return model

    task = {"quick": gym.make("anticq/BettingMemory-v1", change_rate=0.3)}
    settings = {"here": {"remote": False}, "remote": {"remote": True}}
    comparison = compare_here(
        task, dict.fromkeys(settings, wrapped), seeds=1, steps=20, settings=settings, out=tmp_path
    )
    assert not comparison.failures
    facts = [
        (row["hindsight"], row["steps_used"], row["steps_elsewhere"]) for row in learners_rows(comparison).values()
    ]
    assert facts == [(False, 20, 0), (True, 20, 0)]
