"""Work out what a policy is used to seeing, and check it against what there is to go by."""

import base64
import math
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym.envs._observe import LOG_ODDS_RANGE
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._scoring._batch import spaces_of
from anticq_gym.solvers._scoring._layers import Layers, Normalise, Stack, shape_after
from anticq_gym.solvers._scoring._read_env import EnvParts, Wrappers, take_apart

VIEW = "anticq_view"
"""The attribute, saved with a model as plain data, that says how its observations were made."""
VIEW_FORMAT = 1


def view_as_data(parts: EnvParts) -> dict[str, Any]:
    layers = [{"kind": type(layer).__name__, **layer._asdict()} for layer in parts.layers]
    wrappers = parts.wrappers and parts.wrappers._replace(pickled=base64.b64encode(parts.wrappers.pickled).decode())  # type: ignore[arg-type]
    return {"format": VIEW_FORMAT, "layers": layers, "wrappers": wrappers and wrappers._asdict()}


def _view_from_data(data: dict[str, Any]) -> EnvParts:
    if data["format"] > VIEW_FORMAT:
        raise ValueError(f"this model's {VIEW} has format {data['format']}; upgrade anticq-gym to read it")
    kinds: dict[str, Any] = {"Stack": Stack, "Normalise": Normalise}
    layers = tuple(kinds[row["kind"]](*(row[name] for name in kinds[row["kind"]]._fields)) for row in data["layers"])
    if wrappers := data["wrappers"]:
        wrappers = Wrappers(tuple(wrappers["names"]), base64.b64decode(wrappers["pickled"]), wrappers["holds_env"])
    return EnvParts(None, wrappers, layers)


def own_view(policy: Any) -> EnvParts | None:
    """The wrappers that a Stable-Baselines3 model was trained under; None if it does not tell."""
    fields = getattr(policy, "__dict__", {})
    if fields.get("env") is not None and hasattr(policy, "get_vec_normalize_env"):
        view = take_apart(policy.env)
        return view if view.setup or view.layers else None
    return _view_from_data(fields[VIEW]) if VIEW in fields else None


def with_own_wrappers(policy: Any, given: EnvParts) -> EnvParts:
    """`given`, under those of the policy's own wrappers that it lacks."""
    try:
        own = own_view(policy)
    except ValueError:
        if not given.wrappers:  # Otherwise the user has said what it sees.
            raise
        own = None
    parts = _merge(given, own) if own else given
    (space, actions), trained_on = spaces_of(parts), getattr(policy, "observation_space", None)
    if isinstance(wanted := getattr(policy, "action_space", None), gym.spaces.Box) and wanted != actions:
        raise ValueError(f"the policy acts in {wanted}, and this env in {actions}; give the env that it was trained on")
    if not isinstance(trained_on, gym.Space):
        return parts
    if not any(isinstance(layer, Stack) for layer in parts.layers):
        parts = parts._replace(layers=_with_inferred_stack(parts, trained_on, space))
    elif shape_after(parts.layers, space) != trained_on.shape:
        raise _mismatch(trained_on, space)
    if not own and not parts.wrappers and not any(isinstance(layer, Normalise) for layer in parts.layers):
        _check_last_observations(policy, parts.setup)
    return parts


def _merge(given: EnvParts, own: EnvParts) -> EnvParts:
    if own.wrappers and own.wrappers.holds_env and not given.wrappers:
        raise ValueError(
            f"the model was trained on {own.wrappers.names[-1]}, an env of its own class; score it on that"
        )
    theirs, ours = ([type(layer) for layer in parts.layers] for parts in (given, own))
    alike = not given.wrappers or (own.wrappers is not None and given.wrappers.names == own.wrappers.names)
    if alike and set(theirs) < set(ours):
        return EnvParts(given.setup, given.wrappers or own.wrappers, own.layers)
    if Normalise in ours and Normalise not in theirs:
        raise ValueError(
            "the model was trained under VecNormalize, and this env has other wrappers, which may or may not scale "
            "for it. Score it on its own VecEnv, or score `model.policy` to leave the VecNormalize out"
        )
    return given._replace(wrappers=given.wrappers or (own.wrappers if theirs == ours else None))


def _mismatch(trained_on: Any, given: Any, advice: str = "") -> ValueError:
    return ValueError(f"the policy was made for observations in {trained_on}, but this env's are in {given}{advice}")


def _with_inferred_stack(parts: EnvParts, trained_on: Any, given: Any) -> Layers:
    """`VecFrameStack` repeats each bound, where Gymnasium's wrapper tiles them, so the space tells the two apart."""
    if trained_on == given or (parts.layers and trained_on.shape == shape_after(parts.layers, given)):
        return parts.layers
    if not (isinstance(trained_on, gym.spaces.Box) and isinstance(given, gym.spaces.Box) and len(given.shape) == 1):
        raise _mismatch(trained_on, given)
    frames = trained_on.low.size // max(given.low.size, 1)
    stack, layers = Stack(frames), parts.layers
    repeated, tiled = (
        frames > 1
        and np.array_equal([trained_on.low, trained_on.high], [copy(given.low, frames), copy(given.high, frames)])
        for copy in (np.repeat, np.tile)
    )
    # Gymnasium's wrapper pads with the reset frame by default. Only where that is all zeros is there no doubt.
    blank_reset = parts.setup.memory and not parts.setup.family and not parts.wrappers
    if (repeated and not tiled) or (tiled and blank_reset):
        return (*layers, stack) if shape_after(layers, given) else (stack, *layers)
    if tiled or trained_on.shape[1:] == given.shape:
        advice = ". It stacks frames, but its padding is ambiguous; score it on an env wrapped as in training"
        raise _mismatch(trained_on, given, advice)
    raise _mismatch(trained_on, given)


def _check_last_observations(policy: Any, setup: Setup) -> None:
    """A saved model has no env, but keeps the last batch that it saw. This env must be able to show those."""
    last, (low, high) = getattr(policy, "_last_obs", None), setup.bounds
    if not isinstance(last, np.ndarray) or last.ndim != 2 or last.shape[1] % len(low):
        return
    seen = last[:, -len(low) :].astype(float)
    if setup.memory:
        columns = seen[:, : setup.layout.actions]
        possible = np.isin(columns, (0, 1)).all()
    else:
        beliefs = 1 / (1 + np.exp(-np.clip(seen[:, 1], -1, 1) * LOG_ODDS_RANGE))
        possible = np.abs(beliefs - seen[:, 0]).max() < 1.1 * math.exp(-LOG_ODDS_RANGE)
    if not (possible and (low <= seen).all() and (seen <= high).all()):
        raise ValueError(
            "the model was trained on observations that this env never gives, as under VecNormalize. Score it on an "
            "env wrapped as in training, or give its saved normaliser to `anticq evaluate --normalizer`"
        )
