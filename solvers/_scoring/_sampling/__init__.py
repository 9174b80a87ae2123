"""Score a policy from simulated episodes: what each one adds up to, and how sure their mean is."""
