"""The recursions of a semi-Markov chain, whose inner states are a state and the age of its stay."""
