import gymnasium as gym
import numpy as np
import pytest
from support import IDS, play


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


@pytest.mark.parametrize("env_id", IDS)
def test_record_video_works_headless(env_id, tmp_path):
    pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(gym.make(env_id, render_mode="rgb_array"), str(tmp_path / "videos"))
    env.reset(seed=0)
    env.step(0), env.step(1)
    env.close()
    assert next(tmp_path.glob("videos/*.mp4")).stat().st_size > 1000
