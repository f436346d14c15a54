"""Engines: pure functions that advance one population. They know no model by name."""
