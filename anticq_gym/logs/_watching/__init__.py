"""The machinery of `detect`, which takes a log part by part and keeps what grows with its episodes, not its rows.

`_tracker` follows each episode's belief, and all the others read what it found. `_alarms` raises the alarms.
`_rivals` runs the baselines' CUSUM, Shiryaev's rule and timer, and `_scores` compares them with us.
`_contradictions` checks the model against the log. `_beliefs_file` and `_picture` write files, and `_interrupts` lets
Ctrl-C stop the work at a safe point.
"""
