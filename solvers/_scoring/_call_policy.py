from anticq_gym.solvers._scoring._actor import Actor, owner_of, prepare  # noqa: F401 MOVED
