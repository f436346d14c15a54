"""Advancing batches whose clones a native loop moves."""
