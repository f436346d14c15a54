"""Tools that know nothing of Markov processes."""
