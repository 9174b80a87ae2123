"""Detection when the kind is unknown: a `_bank` of filters, and `_bounds` on the optimum."""
