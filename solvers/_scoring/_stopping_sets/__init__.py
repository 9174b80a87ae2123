"""Scoring without sampling: read a policy's stopping set, and cost it."""
