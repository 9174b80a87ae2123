"""The machinery of `detect`, which takes a log part by part and keeps what grows with its episodes, not its rows.

`_tracker` follows each episode's belief, and shows each part to the others. `_alarms` raises the alarms, `_scores`
compares them with the baselines', `_contradictions` checks the model against the log, and `_picture` draws it.
"""
