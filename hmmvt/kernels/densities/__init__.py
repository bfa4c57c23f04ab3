"""Log-densities and sums for the emission families."""
