"""Acceleration, subsampling and averaging, each of which wraps the step of any method."""
