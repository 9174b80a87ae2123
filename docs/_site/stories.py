"""What each task or ladder is about, in two sentences, for the gallery."""

STORIES = {
    "Classical": (
        "Each agent shows the noisy signal that it got. This is the textbook problem, and one threshold on the belief "
        "solves it."
    ),
    "ChangeBlindness": (
        "Agents pick the better of two actions, and mostly follow the herd whatever their signal says. Their actions "
        "tell something only in a narrow band of beliefs, so the optimum stops in several small intervals."
    ),
    "Betting": (
        "Gamblers enjoy looking forward to a win, and grow cautious as they come to believe in the change. You see "
        "only whether each one bets or abstains."
    ),
    "Ratings": (
        "Customers give one of three ratings, and take the middle one unless they are nearly sure. It can pay to stop "
        "at one belief and yet wait at a higher one, so no single threshold comes near the optimum."
    ),
    "Accommodation": (
        "Guests who look forward to their stay may pay a deposit on a place that they know, and after reading a review "
        "choose between it and a new one. You see both decisions, and the review."
    ),
    "TeamAwareness": (
        "The members of a team first commit resources, and then choose a plan once they have seen the situation. The "
        "situation itself drifts differently after the change, so the best threshold depends on it."
    ),
    "MarketShock": (
        "Investors who look forward to a gain each get a Gaussian signal of a shock to the market. You see only "
        "whether each one invests or saves."
    ),
    "Dread": (
        "People put a chore off as in Deadline, but their dread grows with the square of the wait. "
        "So a log can tell it from present bias, and the optimum stops on two separate intervals of the belief."
    ),
    "Deadline": (
        "Each agent must do a chore within six days, would rather put it off, and dreads the days ahead. It acts early "
        "when it foresees that tomorrow's self would not, so the day that it picks zigzags with its belief."
    ),
    "Whisper": (
        "Agents show their signal, but it is weak, and weaker on each rung. A policy has to add up the evidence of "
        "many steps."
    ),
    "Contrarian": (
        "An agent's action flips each time its belief passes a switch point, so one action is good news at one public "
        "belief and bad news at another. Only a policy that has followed the belief from the start can read it."
    ),
    "Crowd": (
        "Each episode draws a new problem, and shows six numbers that describe it. A policy is trained on some "
        "problems and scored on others."
    ),
    "Nudge": (
        "Left alone, agents soon herd and tell nothing, but a policy can nudge the next one to act on its signal. It "
        "has to find out which nudge is worth its price at which belief."
    ),
    "Streams": (
        "Several independent streams of signals take turns, and each has a change of its own. A policy has to keep a "
        "belief for every stream, and fetch the right one."
    ),
    "Strangers": (
        "Each episode draws the kind of people who face the Deadline, and nothing but their actions shows it. A policy "
        "has to learn how they think while it watches for the change."
    ),
}
