"""Forward-backward, Viterbi and sampling along a chain."""
