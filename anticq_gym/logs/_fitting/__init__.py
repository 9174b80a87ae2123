"""The machinery of `fit`.

`_parameters` lays the free numbers over a unit cube, and `_surface` is the log-likelihood on that cube, which `_batch`
computes quickly for the commonest kind of problem. `_search` looks for its peak from independent starts.
`_intervals` says how far the estimate may be off, `_ridges` finds what no log can tell, and `_model_checks` checks
the model itself.
"""
