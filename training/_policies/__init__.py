"""Saving trained policies, and opening them again."""
