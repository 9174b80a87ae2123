"""RecurrentPPO's rollout buffer, for the same updates. With it, training takes under half the time."""

from typing import Any

import numpy as np
import torch
from sb3_contrib.common.recurrent.buffers import RecurrentRolloutBuffer
from sb3_contrib.common.recurrent.type_aliases import RecurrentRolloutBufferSamples, RNNStates


class PaddedAtOnce(RecurrentRolloutBuffer):
    """The original makes a tensor for every sequence of every field, and these tasks have many short sequences.

    It also leaves the network to clear its state where an episode starts, which makes that step through time in Python.
    An episode only ever starts a sequence, so the state is cleared here.
    """

    def _get_samples(self, batch_inds: Any, env_change: Any, env: Any = None) -> Any:  # type: ignore[override]
        begins = np.logical_or(self.episode_starts[batch_inds], env_change[batch_inds]).flatten()
        begins[0] = True
        firsts, sequence = np.flatnonzero(begins), np.cumsum(begins) - 1
        offsets = np.arange(len(begins)) - firsts[sequence]
        length = offsets.max() + 1

        def padded(values: Any) -> torch.Tensor:
            result = np.zeros((len(firsts) * length, *values.shape[1:]), values.dtype)
            result[sequence * length + offsets] = values
            return self.to_torch(result, copy=False)

        def states(*pair: Any) -> tuple[torch.Tensor, ...]:
            kept = 1 - self.episode_starts[batch_inds[firsts]].reshape(1, -1, 1)
            return tuple(self.to_torch(each[batch_inds[firsts]].swapaxes(0, 1) * kept).contiguous() for each in pair)

        return RecurrentRolloutBufferSamples(
            observations=padded(self.observations[batch_inds]),
            actions=padded(self.actions[batch_inds]),
            old_values=padded(self.values[batch_inds]).flatten(),
            old_log_prob=padded(self.log_probs[batch_inds]).flatten(),
            advantages=padded(self.advantages[batch_inds]).flatten(),
            returns=padded(self.returns[batch_inds]).flatten(),
            lstm_states=RNNStates(
                states(self.hidden_states_pi, self.cell_states_pi), states(self.hidden_states_vf, self.cell_states_vf)
            ),
            episode_starts=torch.zeros(len(firsts) * length, device=self.device),
            mask=padded(np.ones(len(begins), np.float32)),
        )
