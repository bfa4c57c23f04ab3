"""The small computations between two passes."""
