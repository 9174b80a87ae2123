"""A run folder's results as rows, statistics, figures and a page."""
