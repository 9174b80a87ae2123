"""Find the task behind a name, a file or a wrapped env, and the tier that it belongs to."""
