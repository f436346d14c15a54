"""The public functions that run cloning. Start at ``scgf.py``."""
