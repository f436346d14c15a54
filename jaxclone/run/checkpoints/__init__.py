"""Saving work as it goes, and resuming from it. docs/files.md describes the files."""
