"""Vectors of eight doubles, and the layout of the data that fills them."""
