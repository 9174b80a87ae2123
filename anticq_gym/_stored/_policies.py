"""The states of pickled detectors and optimal policies, brought up to the present formats.

The earliest of each held a stopping set for each bin. `regions_of` turns one into the regions that later ones hold.
"""

import math
from collections.abc import Callable
from typing import Any

State = dict[str, Any]
DETECTOR_FORMAT, MEMORY_POLICY_FORMAT, INTERVAL_POLICY_FORMAT, MIXTURE_FORMAT = 3, 3, 2, 1


def upgrade_detector(state: State, regions_of: Callable[..., Any]) -> State:
    """Format 2 had a `calibration` only if it was calibrated, with more in it than is kept now."""
    number = _format_of(state, DETECTOR_FORMAT, "detector")
    if number < 2:
        state = state | {"regions": list(map(regions_of, state["sets"])), "false_alarm_rate": None, "threshold": None}
    if number < 3:
        state = state | {"calibration": state.get("calibration", {}).get("summary")}
    return state


def upgrade_memory_policy(state: State, regions_of: Callable[..., Any]) -> State:
    """Format 2 had no `model`. Format 1 held where each stopping interval begins, and the float after its end."""
    if _format_of(state, MEMORY_POLICY_FORMAT, "policy") > 1:
        return {"model": None} | state
    if state["_family"]:  # Its problems are solved again as they show.
        return {"task": state["_setup"].task, "model": None, "by_context": None}
    sets = [
        [(low, math.nextafter(after, 0)) for low, after in edges[edges < math.inf].reshape(-1, 2).tolist()]
        for edges in state["_edges"][0]
    ]
    return {"task": state["_setup"].task, "model": None, "regions": list(map(regions_of, sets))}


def upgrade_interval_policy(state: State, regions_of: Callable[..., Any]) -> State:
    """Format 1 held all its attributes, which had no regions before there were nudges."""
    _format_of(state, INTERVAL_POLICY_FORMAT, "policy")
    return state if "regions" in state else {"regions": list(map(regions_of, state["intervals"]))}


def upgrade_mixture_rule(state: State) -> State:
    """There has been one format, of the policy and of the detector that holds it."""
    _format_of(state, MIXTURE_FORMAT, "detector of a mixture")
    return state


def _format_of(state: State, newest: int, kind: str) -> int:
    if (number := int(state.get("format", 1))) > newest:
        raise ValueError(f"this {kind} was saved in format {number}; upgrade anticq-gym to read it")
    return number
