"""Variational Bayes: conjugate laws for the parameters, and a pass under their expected logs."""
