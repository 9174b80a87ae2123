"""The results that ship with the package: their store, adding to it, and setting them beside a user's."""
