"""Default starts, for a fit that is given only a number of states."""
