"""Find out whether a policy acts by chance, what it remembers, and whether it can be scored at all."""
