"""The parts of a step that know nothing of the model, as native routines for a CPU."""
