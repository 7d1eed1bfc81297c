"""From an experiment's maps to a low-resolution data set."""
