"""Fitting: pass over the data, add up statistics, make a new model, and repeat."""
