"""MOVED: delete this folder with its stub."""
