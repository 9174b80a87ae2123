"""A fitted problem remembers the words of its actions."""

import io
import json

import numpy as np
import pytest
from support import problem_of

from anticq_gym import load_problem
from anticq_gym.cli import main
from anticq_gym.logs import calibrate, detect, log_likelihood, read_log, simulate_log

THREE = problem_of("Classical", signal_matrix=[[0.6, 0.3, 0.1], [0.1, 0.3, 0.6]])
WORDS = ["hold", "sell", "buy"]
pytestmark = pytest.mark.filterwarnings("ignore::anticq_gym.logs.LogWarning")
LOG = simulate_log(THREE, episodes=20, steps=30)


def as_file(words, log=LOG):
    rows = zip(log["episode"], np.array(words)[log["action"]], log["changed"], strict=True)
    return io.StringIO("episode,action,changed\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows))


def test_the_fitted_file_knows_its_words_even_one_that_the_log_lacked(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "past.csv").write_text(as_file(["hold", "sell", "sell"]).getvalue())
    (tmp_path / "new.csv").write_text(as_file(WORDS).getvalue())
    assert main(["fit", "past.csv", "--actions", *WORDS, "--out", "fitted.toml", "--effort", "0.05"]) == 0
    fitted = load_problem("fitted.toml")
    assert fitted.action_words == tuple(WORDS)
    expected = [entry["belief"] for entry in detect(fitted, LOG, calibrate=LOG).episodes]
    for listed in ([], ["--actions", *WORDS], ["--actions", "Sell", "buy", "hold"]):
        capsys.readouterr()
        assert main(["detect", "fitted.toml", "new.csv", "--calibrate", "new.csv", "--json", *listed]) == 0
        assert [entry["belief"] for entry in json.loads(capsys.readouterr().out)["episodes"]] == expected


@pytest.mark.parametrize("words", [WORDS, ["1", "0", "-1"], ["2", "1", "0"], ["no", "maybe", "yes"]])
def test_every_form_of_a_log_means_the_same(words, tmp_path):
    problem, expected = THREE.replace(action_words=words), log_likelihood(THREE, LOG)
    LOG.to_csv(tmp_path / "ours.csv")
    turned = read_log(as_file(words), words={"action": words[::-1]})
    translated = read_log(as_file(["a", "b", "c"]), words={"action": ["a", "b", "c"]})
    for log in (as_file(words), tmp_path / "ours.csv", LOG, turned, translated):
        assert log_likelihood(problem, log) == expected
    for table in (LOG.to_dict(), LOG.to_dict() | {"action": np.array(words)[LOG["action"]]}):
        if words == ["2", "1", "0"]:
            with pytest.raises(ValueError, match="may hold the problem's codes, or be numbered from 0"):
                log_likelihood(problem, table)
        else:
            assert log_likelihood(problem, table) == expected
    assert calibrate(problem, turned).threshold == calibrate(THREE, LOG).threshold
    assert "numbered by the words that the problem was fitted with" in " ".join(detect(problem, turned).notes)


def test_second_actions_and_the_words_that_need_no_list_are_matched_too():
    problem = problem_of("Accommodation", action_words=["yes", "no"], second_action_words=["stay", "go"])
    table = simulate_log(problem, episodes=3, steps=40).to_dict()
    worded = {role: np.array(getattr(problem, f"{role}_words"))[table[role]] for role in ("action", "second_action")}
    log = read_log(table | worded, words={"second_action": ["go", "stay"]})
    assert log_likelihood(problem, log) == log_likelihood("Accommodation", table)


def test_words_that_match_only_in_part_are_refused():
    with pytest.raises(ValueError, match=r"but the problem was fitted with \['hold', 'sell', 'buy'\]"):
        detect(THREE.replace(action_words=WORDS), ["sell", "wait"], words={"action": ["sell", "wait"]})
