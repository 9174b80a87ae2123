import pickle

import numpy as np
import pytest

from anticq_gym import baselines, logs
from anticq_gym.model._mixture import Mixture
from anticq_gym.solvers import Detector, solve, tradeoff_curve
from anticq_gym.tasks._table import as_task

MIXTURE = as_task("Strangers1")


def episodes_of(log):
    columns = log.to_dict()
    return [columns["action"][columns["episode"] == name] for name in np.unique(columns["episode"])]


def test_the_chances_are_the_kinds_likelihoods():
    """The oracle weighs each action under each kind by a forward pass over the agent's own table."""
    mixture = Mixture([kind.replace(lapse=0.1) for kind in MIXTURE.kinds[:3]], [1, 2, 5])
    (actions,), detector = episodes_of(logs.simulate_log(mixture, 1, 40, seed=1)), Detector(mixture, threshold=1)
    joints = []
    for kind, share in zip(MIXTURE.kinds, mixture.shares, strict=False):
        joint, table = np.array([share, 0.0]), kind._members[0].table
        for action in actions:
            by_signal = (joint @ [[0.98, 0.02], [0, 1]])[:, None] * np.array(kind.signal_matrix)
            days = np.take(table.plans[0], np.searchsorted(table.switch_points[0], by_signal[1] / by_signal.sum(0)))
            joint = by_signal @ (0.9 * (days == action) + 0.1 / 6)
        joints.append(joint)
    for action in actions:
        detector.update(action)
    joints = np.array(joints) / np.sum(joints)
    assert detector.chances == pytest.approx(joints.sum(axis=1)) and detector.belief == pytest.approx(
        joints[:, 1].sum()
    )


def test_the_stream_the_policy_a_pickle_and_detect_agree(tmp_path):
    log, detector = logs.simulate_log(MIXTURE, 12, 150), Detector(MIXTURE)
    found = logs.detect(MIXTURE, log, out=tmp_path / "alarms.png")
    assert not found.warnings and set(found.methods) == {"optimal", "cusum", "shiryaev", "timer"}
    for actions, entry in zip(episodes_of(log), found.episodes, strict=True):
        detector.reset()
        _, state = detector.predict(np.zeros(6))
        for step, action in enumerate(actions):
            detector = pickle.loads(pickle.dumps(detector)) if step == 5 else detector
            stops, state = detector.predict(np.eye(6)[int(action)], state)
            assert detector.update(action) == stops
            if stops:
                break
        assert (entry["alarm"], entry["belief"]) == (detector.alarm_step, detector.belief)
        assert (entry["kind"], entry["kind_chance"]) == (detector.chances.argmax(), detector.chances.max())
        assert f"beta={MIXTURE.kinds[entry['kind']].agent.beta}" in entry["kind_name"]


def test_an_event_that_rules_out_every_kind_does_not_end_the_watch():
    detector = Detector(MIXTURE)  # No kind ever acts on day 3.
    with pytest.warns(UserWarning, match="taken as unseen"):
        while not detector.update(3):
            assert detector.belief == pytest.approx(1 - 0.98**detector.steps)
    assert detector.ruled_out == detector.steps and detector.chances == pytest.approx(MIXTURE.shares)
    with pytest.warns(UserWarning, match="explains 400 of the rows"):
        assert logs.detect(MIXTURE, {"action": [3] * 400}).episodes[0]["alarm"] == detector.steps


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(MIXTURE, tolerance=0.1), "do not apply"),
        (lambda: solve(MIXTURE.replace(change_rate=1e-6)), "change rates"),
        (lambda: solve(MIXTURE.replace(initial_belief="uniform")), "nobody can follow"),
        (lambda: Detector(MIXTURE, 0.05), "threshold=1 - rate"),
        (lambda: Detector(MIXTURE).update(6), "action"),
        (lambda: tradeoff_curve(MIXTURE), "one of its `kinds`"),
        (lambda: baselines.classical_detector(MIXTURE), "one of its `kinds`"),
        (lambda: baselines.never_nudge(MIXTURE), "with nudges"),
        (lambda: baselines.anticipation_blind(MIXTURE), "see one_kind"),
        (lambda: baselines.one_kind("Deadline"), "is for a Mixture"),
        (lambda: logs.fit(MIXTURE, {"action": [5, 5]}), "one of its `kinds`"),
        (lambda: logs.calibrate(MIXTURE, {"action": [5, 5]}), "one of its `kinds`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
