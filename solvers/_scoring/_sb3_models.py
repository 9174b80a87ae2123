from anticq_gym.solvers._scoring._actor import VIEW, own_view, view_as_data, with_own_wrappers  # noqa: F401 MOVED
