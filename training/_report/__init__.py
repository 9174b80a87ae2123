"""A run folder's records as rows, what the seeds show, and the tables, figures and files that say so."""
