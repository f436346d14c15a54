"""The native loop for a graph."""
