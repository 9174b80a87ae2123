"""`teach`: the network of `recurrent_q`, trained on a teacher's answers in place of rewards.

It shows what a memory can hold, once nothing has to be found out from noisy rewards. The network plays as it does
under Q(λ), so it is taught where its own mistakes lead. Only the meaning of its `Values` differs: each is a logit.
"""

import functools
import itertools
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from anticq_gym.envs._meter import Meter
from anticq_gym.jax._env import DetectionEnv
from anticq_gym.training._learners._recurrent_q import Network, Policy, Step, Values, recurrent_q
from anticq_gym.training._runs._sealed_jax_env import SealedJaxEnv

LOGIT_GAIN = 16.0
"""Values are about 1 in size, and log-odds range over many times that."""
CHOICE_WEIGHT = 20.0
"""Of the error in the choices, against that in the belief."""


def lesson_loss(network: Network, steps: Step, last: Values, reward_size: float) -> tuple[Array, dict[str, Array]]:
    """`base` learns the belief. The other parts learn which of two actions is better, by how much that matters."""
    # An info belongs to the observation that comes with it, which is the next step's.
    values = jax.tree.map(lambda each, final: jnp.concatenate([each[1:], final[None]]), steps.values, last)
    belief, gaps = steps.info["belief"], steps.info["gaps"].swapaxes(1, 2) / reward_size
    log_odds = LOGIT_GAIN * values.base
    belief_error = (jax.nn.softplus(log_odds) - belief * log_odds).mean()

    def wrong_order(logit: Array, saving: Array) -> Array:
        """It is least where `logit` has the sign of the mean `saving`, however unsure the network is."""
        return jnp.abs(saving) * jax.nn.softplus(-jnp.sign(saving) * LOGIT_GAIN * logit)

    ways, stop = (~network.ends).nonzero()[0], network.ends.argmax()
    choice_error = wrong_order(values.continuing, gaps[:, stop] - gaps[:, ways].min(axis=1)).mean()
    for one, other in itertools.combinations(ways, 2):
        choice_error += wrong_order(values.gaps[:, one] - values.gaps[:, other], gaps[:, other] - gaps[:, one]).mean()
    return belief_error + CHOICE_WEIGHT * choice_error, {"belief_error": belief_error, "choice_error": choice_error}


def teach(
    make_env: Any,
    seed: int,
    steps: int,
    report: Callable[[int, Any], None] = lambda steps, policy: None,
    report_losses: Callable[..., None] = lambda steps, **losses: None,
    **settings: Any,
) -> Policy:
    """Train `recurrent_q`'s network on the exact belief and the actions' gaps. Its policy reads only observations.

    Args:
        make_env: What `compare` gives a learner, or the env and parameters from `anticq_gym.jax.make` as a pair.
        **settings: Those of `recurrent_q`, such as `memory`, but for `trace_decay`.
    """
    if "trace_decay" in settings:
        raise ValueError("teach has no traces, so leave trace_decay out")
    if isinstance(make_env, tuple):
        env, params = make_env
        if not isinstance(env, DetectionEnv) or params != env.default_params:
            raise ValueError("teach needs an env from anticq_gym.jax.make, with the parameters that came with it")
        env = SealedJaxEnv(env, params, Meter.running(), hindsight=False, teacher=True)
        taught: Any = env, env.default_params
    else:
        with_teacher = functools.partial(make_env.jax, teacher=True)
        taught = types.SimpleNamespace(jax=with_teacher, declare_steps=make_env.declare_steps)
    return recurrent_q(taught, seed, steps, report, report_losses, lesson_loss, **settings)
