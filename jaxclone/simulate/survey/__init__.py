"""Reading a model's rates in a few states at a time, for the searches that need no population."""
