"""What the cloning functions return, and their tables."""
