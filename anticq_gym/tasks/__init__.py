"""The built-in tasks, their tiers, and registering Gymnasium IDs."""
