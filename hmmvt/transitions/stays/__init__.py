"""What a semi-Markov chain needs besides its parameters: tables, and an operator."""
