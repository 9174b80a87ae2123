"""From a file (`_csv`) or a table in memory (`_tables`) to a block of cells, and from that to a log (`_columns`).

Every line of a file is read as a row, or refused, or named in a note. Each step hands on the rows that it can read, and
by row number a *fault* for each of the others. Only `Notes` decides whether a fault ends the reading or is skipped.
"""
