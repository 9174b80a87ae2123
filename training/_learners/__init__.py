"""The reference learners and their settings, and users' own."""
