"""Detection when the kind is unknown: a `_bank` of filters, `_bounds` on the optimum, and the `_policy`."""
