"""The host side of a cloning run: planning, compiling, scheduling and checkpoints."""
