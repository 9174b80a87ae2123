import gymnasium as gym
import numpy as np
import pytest
from PIL import ImageColor
from support import IDS, play, python, slow_but

from anticq_gym import Nudge, SignalAgent
from anticq_gym.envs._render._picture import CHANGE, LINE


@pytest.mark.parametrize("mode", ["ansi", "rgb_array", "human"])
@pytest.mark.parametrize("env_id", IDS)
def test_rendering_leaves_the_episodes_alone(env_id, mode):
    env, plain = gym.make(env_id, render_mode=mode), gym.make(env_id)
    env.reset(seed=2), plain.reset(seed=2)
    for _ in range(3):
        frame = env.render()
        assert play(env, 23) == play(plain, 23)
        assert type(frame) is {"ansi": str, "rgb_array": np.ndarray, "human": type(None)}[mode]


def test_the_text_shows_herding_and_only_at_the_end_the_change():
    env = gym.make("anticq/ChangeBlindness-v0", render_mode="ansi")
    env.reset(seed=0)
    for _ in range(60):
        env.step(0)
    lines = env.render().splitlines()
    assert "0.050" in lines[2] and "[herding]" in lines[2]
    assert not all("[herding]" in line for line in lines[2:])
    assert "came" not in env.render()
    delay = env.step(1)[4]["delay"]
    assert env.render().endswith(f"Alarm at step 60. The change came at step {60 - delay}: a delay of {delay}.\n")


def test_the_picture_shows_the_change_only_at_the_end():
    def change_marks(frame):
        return (frame[:360] == (0x00, 0x9E, 0x73)).all(axis=-1).any()

    env = gym.make("anticq/Betting-v0", render_mode="rgb_array", change_rate=1)
    env.reset(seed=0)
    env.step(0), env.step(0)
    assert not change_marks(env.render())
    env.step(1)
    assert change_marks(env.render())


def test_human_mode_prints_where_there_is_no_screen(capsys):
    env = gym.make("anticq/Betting-v0", render_mode="human")
    env.reset(seed=0)
    env.step(1)
    assert capsys.readouterr().out.endswith("a false alarm.\n")


@pytest.mark.parametrize("env_id", slow_but(["anticq/Betting-v0"], ["anticq/Betting-v0", "anticq/Streams2-v0"]))
def test_record_video_works_headless(env_id, tmp_path):
    pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(gym.make(env_id, render_mode="rgb_array"), str(tmp_path / "videos"))
    env.reset(seed=0)
    env.step(0), env.step(1)
    env.close()
    assert next(tmp_path.glob("videos/*.mp4")).stat().st_size > 1000


def stretches_of(frame, colour):
    """How many separate stretches of the height have this colour, above the legend."""
    rows = ((frame == ImageColor.getrgb(colour)).all(axis=-1)[: -2 * LINE]).any(axis=1)
    return int(np.diff(rows, prepend=False).sum() + 1) // 2


def test_each_stream_has_a_row_with_its_own_stop():
    keywords = {"streams": 3, "change_rate": 0.3}
    text, picture = (gym.make("anticq/Streams2-v0", render_mode=mode, **keywords) for mode in ("ansi", "rgb_array"))
    (observation, _), _ = text.reset(seed=0), picture.reset(seed=0)
    beliefs, first = [[], [], []], picture.render()
    while observation[5:8].sum() > 1:
        beliefs[observation[2:5].argmax()].append(observation[0])
        picture.step(action := int(observation[0] > 0.9999))
        observation = text.step(action)[0]
    lines = text.render().splitlines()
    for stream in np.flatnonzero(observation[5:8] == 0):
        own = [line.partition("| ")[2] for line in lines if line.startswith(f"stream {stream} ")]
        assert [float(line.split()[1]) for line in own[1:-1]] == pytest.approx(beliefs[stream], abs=6e-4)
        assert own[-1].startswith(f"Alarm at step {len(beliefs[stream]) - 1}.")
    assert sum("The change" in line for line in lines) == 2  # That of the live stream stays hidden.
    assert picture.render().shape == first.shape
    assert stretches_of(first, CHANGE) == 0 and stretches_of(picture.render(), CHANGE) >= 2


def test_human_mode_prints_each_line_of_each_stream_once(capsys):
    printing, text = (gym.make("anticq/Streams2-v0", render_mode=mode) for mode in ("human", "ansi"))
    for env in (printing, text):
        env.reset(seed=0)
        for action in (0, 0, 0, 1, 0, 1):
            env.step(action)
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(text.render().splitlines())


@pytest.mark.parametrize(
    "keywords",
    [
        {"signal_shift": -1},
        pytest.param({"streams": 64}, marks=pytest.mark.slow),
        {"streams": 2},
        {"signal_matrix": np.full((2, 64), 1 / 64)},
        {"nudges": [Nudge(SignalAgent(), 0)] * 14, "initial_belief": 1},
    ],
)
def test_the_frames_of_an_episode_have_one_even_size(keywords):
    env = gym.make("anticq/Classical-v0", render_mode="rgb_array", **keywords)
    env.reset(seed=0)
    height, width, _ = env.render().shape
    for action in (*[0] * 25, env.action_space.n - 1):
        env.step(action)
    assert env.render().shape == (height, width, 3) and height % 2 == width % 2 == 0


@pytest.mark.slow
def test_text_loads_no_matplotlib_and_pictures_no_solver():
    script = """
import sys, gymnasium as gym
for mode in ("ansi", "rgb_array"):
    env = gym.make("anticq_gym:anticq/Streams2-v0", render_mode=mode)
    env.reset(seed=0), env.step(0), env.render()
    print("matplotlib" in sys.modules, "anticq_gym.solvers" in sys.modules)
"""
    assert python("-c", script).stdout == "False False\nTrue False\n"
