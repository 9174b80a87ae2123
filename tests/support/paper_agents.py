"""The paper's rewards, written for the general two-stage solver."""

import numpy as np

from anticq_gym import TwoStageAgent


def deposit(beta, **options):
    return TwoStageAgent(
        lambda paid, new, physical, changed: 6 * physical * (1 - changed) - 2 * paid if new else 4,
        psi=lambda new, physical: 6 * physical if new else 4,
        beta=beta,
        **options,
    )


def investor(alpha, u_A, g, interest, wealth):
    """A first action is a stake, or None for the safe choice. The bet is won when the state is above a half."""

    def reward(stake, second, physical, changed):
        final = wealth + (interest if stake is None else stake if physical > 0.5 else -stake)
        return final - changed * final**2

    def suspense(stake, outlook):
        return g if stake is None else alpha * (u_A + stake - outlook.belief * stake**2)

    stakes = [None, *np.geomspace(0.1, wealth, 200).tolist()]
    return TwoStageAgent(reward, suspense, first_actions=stakes, second_actions=1, public=lambda stake: stake is None)
