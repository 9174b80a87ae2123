"""From a file or a table to the rows of a log, losing nothing on the way.

Two rules hold throughout. Every line of a file is read as a row, or refused, or named in a note. And two different
cells never become one episode or one action without a note.

A file passes through `_text` (bytes to lines), `_header` and `_records` (lines to cells). A table in memory passes
through `_tables`. Both end as a `Block` of cells, which `_columns` turns into a log with the help of `_cells` and
`_episodes`. `_known_words` numbers its actions as a fitted problem does, and `_order` checks its `_times`. Each step
hands on the rows that it can read, and a `Fault` for each of the others. Only `Reader` decides whether a fault ends the
reading or is skipped and counted.
"""
