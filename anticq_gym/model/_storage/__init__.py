"""Reading users' text within limits, and writing files whole."""
