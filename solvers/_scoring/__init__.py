"""`evaluate` and `run_lengths`: check what kind of policy this is, and score it by the method that holds for it.

`_evaluate.py` calls the other files in the order in which they are best read:

1. `_actor.py` makes any policy callable, on the observations that it was made for.
2. `_play.py` plays its episodes, many side by side.
3. `_audit.py` learns what kind of policy it is, with the tests in `_replay.py`.
4. `_cost_exactly.py` costs a deterministic policy of the belief.
5. `_simulate.py` costs any other, with the confidence intervals of `_confidence.py`.
6. `_evaluation.py` sets the cost against the optimum.
"""
