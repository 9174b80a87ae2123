"""Tiny policies of each learner, saved by release 8eb3372. `played.json` has what they did there, one line an env."""

import contextlib
import json

import numpy as np
import pytest
import torch
from support import ROOT

from anticq_gym.training import load_policy

FOLDER = ROOT / "tests/release/8eb3372_policies"
PLAYED = json.loads((FOLDER / "played.json").read_text("utf-8"))


def by_time(lines):
    return np.array([list(map(int, line)) for line in lines]).T


@pytest.fixture
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.usefixtures("float64_by_default")
@pytest.mark.parametrize("name", PLAYED["actions"])
def test_a_stored_policy_acts_as_it_did(name):
    if name.endswith("_q"):
        pytest.importorskip("gymnax")
    starts = by_time(PLAYED["starts"]).astype(bool)
    observations = np.eye(2)[by_time(PLAYED["events"])] * ~starts[..., None]
    if name.endswith("belief"):
        observations = np.linspace(0, 1, starts.size).reshape(*starts.shape, 1) * [1, 0]
    says_how_it_was_trained = pytest.warns(UserWarning, match='trained on reward="expected"')
    with says_how_it_was_trained if name.startswith("learned_filter") else contextlib.nullcontext():
        policy = load_policy(FOLDER / f"{name}.policy")
    state, played = None, []
    for observation, start in zip(observations, starts, strict=True):
        actions, state = policy.predict(observation, state, start)
        played.append(actions.tolist())
    assert played == by_time(PLAYED["actions"][name]).tolist()
