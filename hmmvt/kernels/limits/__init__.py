"""Integrals over the cells of a Viterbi decoder."""
