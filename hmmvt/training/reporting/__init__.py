"""What a fit tells its caller: summaries and warnings."""
