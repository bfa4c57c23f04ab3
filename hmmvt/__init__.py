"""Hidden Markov models and mixtures."""
