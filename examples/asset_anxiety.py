"""The paper's asset-anxiety scenario: a two-stage agent of your own, from its rewards to a regret.

An investor puts a share of its wealth into a risky asset. Then it sees the market, and keeps the asset or
sells it at a fixed loss. Meanwhile it is anxious: it likes a high mean reward and dreads its variance.
The hidden change is a shock that lowers the asset's return and tilts the market down. The numbers are ours.
"""

import gymnasium as gym

import anticq_gym
from anticq_gym import baselines
from anticq_gym.solvers import evaluate, solve

SELL, KEEP = 0, 1


def market(new, previous, changed):
    """The density of the market's state, up to scale. It stays near where it was, or slides after the shock."""
    return 1.5 - abs(new - previous) + (0.8 * (0.5 - new) if changed else 0)


def reward(share, decision, market_state, changed):
    asset_return = 4 * (market_state - 0.5) + (-1.2 if changed else 0.6)
    return share * (asset_return if decision == KEEP else -0.8)


def anxiety(share, outlook):
    return 0.5 * outlook.mean - 0.6 * outlook.variance


investor = anticq_gym.TwoStageAgent(reward, anxiety, first_actions=[0, 0.25, 0.5, 0.75, 1])

anticq_gym.register(
    "examples/AssetAnxiety-v0",
    anticq_gym.Problem(
        agent=investor,
        bin_matrices=anticq_gym.bin_kernel(market, bins=2),
        signal_matrix=[[0.2, 0.8], [0.8, 0.2]],
        change_rate=0.03,
        delay_cost=1,
        false_alarm_cost=15,
    ),
)

if __name__ == "__main__":
    env = gym.make("examples/AssetAnxiety-v0")
    problem = env.unwrapped.problem
    for belief in (0.0, 0.1, 0.3, 0.6):
        print(f"at private belief {belief} it invests a share of {investor.first_action(belief, problem)}")

    solution = solve(problem)
    print(
        f"optimal cost {solution.cost:.3f}; with the signals in view {baselines.classical_detector(problem).cost:.3f}"
    )
    print(f"ignoring the herding adds {evaluate(baselines.change_blind(problem), env).regret:.3f}")
