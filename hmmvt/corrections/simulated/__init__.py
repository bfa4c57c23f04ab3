"""Limits for any model, from random numbers."""
