import pytest

from anticq_gym.solvers._scoring._confidence import Design


@pytest.fixture
def narrow_intervals(monkeypatch):
    """Leave out the allowance for an unseen episode that runs to the limit, and keep that for a rare false alarm.

    In a small sample the first is far wider than the sampling error, so a test that is held to `error` could not fail.
    """
    unseen = Design.unseen
    monkeypatch.setattr(Design, "unseen", lambda design, values, in_a_step, _: unseen(design, values, in_a_step, 0.0))
