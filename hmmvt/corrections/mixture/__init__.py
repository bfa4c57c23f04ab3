"""Exact limits for mixtures, by integrating over the decoder's cells."""
