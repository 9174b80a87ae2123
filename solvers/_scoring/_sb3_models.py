"""Give a Stable-Baselines3 model the observations that it was trained on.

Such a model does not scale or stack its own observations: the wrappers of its env did. So the same model can be scored
rightly or wrongly on one task, and nothing fails. Its *view* is those wrappers. A live model has them in its env, and
one from a run folder has them as data. For any other they are inferred from its observation space, and checked against
the last observations that it saved.
"""

import base64
import math
from typing import Any

import gymnasium as gym
import numpy as np
import scipy

from anticq_gym.envs._finding._layers import Layers, Normalise, Stack, shape_after
from anticq_gym.envs._finding._read_env import EnvParts, Wrappers, take_apart
from anticq_gym.envs._observe import LOG_ODDS_RANGE
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._scoring._batch import spaces_of

VIEW = "anticq_view"
"""The attribute, saved with a model as plain data, that says how its observations were made."""
VIEW_FORMAT = 1
CLIPPING_ERROR = 1.1 * math.exp(-LOG_ODDS_RANGE)
"""How far a belief can be from the one that its clipped log-odds stand for, with a tenth more for rounding."""


def view_as_data(view: EnvParts) -> dict[str, Any]:
    """What to save as a model's `VIEW`. It is fit for JSON."""
    layers = [{"kind": type(layer).__name__, **layer._asdict()} for layer in view.layers]
    wrappers = None
    if view.wrappers:
        wrappers = {**view.wrappers._asdict(), "pickled": base64.b64encode(view.wrappers.pickled).decode()}
    return {"format": VIEW_FORMAT, "layers": layers, "wrappers": wrappers}


def _view_from_data(data: dict[str, Any]) -> EnvParts:
    if data["format"] > VIEW_FORMAT:
        raise ValueError(f"this model's {VIEW} has format {data['format']}; upgrade anticq-gym to read it")
    kinds: dict[str, Any] = {"Stack": Stack, "Normalise": Normalise}
    layers = []
    for row in data["layers"]:
        kind = kinds[row["kind"]]
        layers.append(kind(*(row[name] for name in kind._fields)))
    wrappers = None
    if saved := data["wrappers"]:
        wrappers = Wrappers(tuple(saved["names"]), base64.b64decode(saved["pickled"]), saved["holds_env"])
    return EnvParts(None, wrappers, tuple(layers))


def own_view(policy: Any) -> EnvParts | None:
    """The wrappers that a model was trained under; None if it does not tell, or is no such model."""
    fields = getattr(policy, "__dict__", {})
    is_live_model = fields.get("env") is not None and hasattr(policy, "get_vec_normalize_env")
    if is_live_model:
        view = take_apart(policy.env)
        return view if view.setup or view.layers else None
    return _view_from_data(fields[VIEW]) if VIEW in fields else None


def with_own_wrappers(policy: Any, given: EnvParts) -> EnvParts:
    """The `given` env, under those of the policy's own wrappers that it lacks. Refuse an env that cannot suit it."""
    try:
        own = own_view(policy)
    except ValueError:
        if not given.wrappers:  # Otherwise the user has said what it sees.
            raise
        own = None
    parts = _merge(given, own) if own else given
    space, actions = spaces_of(parts)
    trained_on, acts_in = getattr(policy, "observation_space", None), getattr(policy, "action_space", actions)
    wrong_actions = ValueError(
        f"the policy acts in {acts_in}, and this env in {actions}; give the env that it was trained on"
    )
    if isinstance(acts_in, gym.spaces.Box) and acts_in != actions:
        raise wrong_actions
    if not isinstance(trained_on, gym.Space):
        return parts
    if isinstance(acts_in, gym.Space) and acts_in != actions and trained_on.shape != shape_after(parts.layers, space):
        raise wrong_actions  # The wider observations of a task with nudges must not pass for a stack of frames.
    known_to_have_no_stack = own is not None and not own.wrappers and not _has(own, Stack)
    if known_to_have_no_stack and shape_after(parts.layers, space) != trained_on.shape:
        raise _mismatch(trained_on, space)  # Nor must those of a task with more streams.
    if not _has(parts, Stack):
        parts = parts._replace(layers=_with_inferred_stack(parts, trained_on, space))
    elif shape_after(parts.layers, space) != trained_on.shape:
        raise _mismatch(trained_on, space)
    if not own and not parts.wrappers and not _has(parts, Normalise):
        _check_last_observations(policy, parts.setup)
    return parts


def _has(parts: EnvParts, kind: type) -> bool:
    return any(isinstance(layer, kind) for layer in parts.layers)


def _merge(given: EnvParts, own: EnvParts) -> EnvParts:
    """The user's wrappers stand. The model's are added only where the given env is plainly a part of its own."""
    if own.wrappers and own.wrappers.holds_env and not given.wrappers:
        raise ValueError(
            f"the model was trained on {own.wrappers.names[-1]}, an env of its own class; score it on that"
        )
    given_kinds, own_kinds = ([type(layer) for layer in parts.layers] for parts in (given, own))
    same_wrappers = not given.wrappers or (own.wrappers is not None and given.wrappers.names == own.wrappers.names)
    if same_wrappers and set(given_kinds) < set(own_kinds):
        return EnvParts(given.setup, given.wrappers or own.wrappers, own.layers)
    if _has(own, Normalise) and not _has(given, Normalise):
        raise ValueError(
            "the model was trained under VecNormalize, and this env has other wrappers, which may or may not scale "
            "for it. Score it on its own VecEnv, or score `model.policy` to leave the VecNormalize out"
        )
    if not given.wrappers and given_kinds == own_kinds:
        return given._replace(wrappers=own.wrappers)
    return given


def _mismatch(trained_on: Any, given: Any, cause: str = "") -> ValueError:
    return ValueError(
        f"the policy was made for observations in {trained_on}, but this env's are in {given}. {cause}"
        "Score it on its own task, in an env that is wrapped as in training"
    )


def _with_inferred_stack(parts: EnvParts, trained_on: Any, given: Any) -> Layers:
    """The layers, with a stack of frames if the space that the model was `trained_on` shows that it had one."""
    if trained_on == given or (parts.layers and trained_on.shape == shape_after(parts.layers, given)):
        return parts.layers
    if not (isinstance(trained_on, gym.spaces.Box) and isinstance(given, gym.spaces.Box) and len(given.shape) == 1):
        raise _mismatch(trained_on, given)
    frames = trained_on.low.size // max(given.low.size, 1)

    def has_bounds(copied: Any) -> bool:
        stacked = [copied(given.low, frames), copied(given.high, frames)]
        return frames > 1 and np.array_equal([trained_on.low, trained_on.high], stacked)

    # `VecFrameStack` repeats each bound, and pads with zeros. Gymnasium's wrapper tiles the bounds, and by default pads
    # with the reset frame. So tiled bounds leave no doubt only where that frame is all zeros.
    repeated, tiled = has_bounds(np.repeat), has_bounds(np.tile)
    blank_reset = parts.setup.memory and not parts.setup.family and parts.setup.streams == 1 and not parts.wrappers
    if (repeated and not tiled) or (tiled and blank_reset):
        scales_single_frames = shape_after(parts.layers, given) is not None
        return (*parts.layers, Stack(frames)) if scales_single_frames else (Stack(frames), *parts.layers)
    if tiled or trained_on.shape[1:] == given.shape:
        raise _mismatch(trained_on, given, "It stacks frames, but its padding is ambiguous. ")
    raise _mismatch(trained_on, given)


def _check_last_observations(policy: Any, setup: Setup) -> None:
    """A saved model has no env, but keeps the last batch that it saw. This env must be able to show those."""
    last, (low, high) = getattr(policy, "_last_obs", None), setup.bounds
    if not isinstance(last, np.ndarray) or last.ndim != 2 or last.shape[1] % len(low):
        return
    newest_frames = last[:, -len(low) :].astype(float)
    if setup.memory:
        actions = newest_frames[:, : setup.layout.actions]
        possible = bool(np.isin(actions, (0, 1)).all() and actions.sum(axis=1).max() <= 1)
    else:
        beliefs, scaled_log_odds = newest_frames[:, 0], newest_frames[:, 1]
        possible = np.abs(scipy.special.expit(scaled_log_odds * LOG_ODDS_RANGE) - beliefs).max() < CLIPPING_ERROR
    if not (possible and (low <= newest_frames).all() and (newest_frames <= high).all()):
        raise ValueError(
            "the model was trained on observations that this env never gives, as under VecNormalize. Score it on an "
            "env wrapped as in training, or give its saved normaliser to `anticq evaluate --normalizer`"
        )
