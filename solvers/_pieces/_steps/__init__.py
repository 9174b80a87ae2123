"""Where one step leads from each cell, for each kind of signal and agent."""
