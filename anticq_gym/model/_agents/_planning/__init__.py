"""Agents who plan over many stages, and whose selves at different stages disagree."""
