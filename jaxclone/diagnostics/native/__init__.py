"""The search for other phases as native routines, which are compiled once for all models."""
