"""Limits for a chain of any size, from populations of the decoder's scores."""
