"""How large a problem may be."""

MAX_SIGNALS = 64  # The solver holds a set of signals in one 64-bit mask.
MAX_ACTIONS = 64
MAX_SECOND_ACTIONS = 8
MAX_BINS = 64
MAX_SWITCHES = 256
MAX_LOTTERY_SWITCHES = 10_000  # A planner's lottery changes whenever any of its selves changes its mind.
MAX_NUDGES = 14
