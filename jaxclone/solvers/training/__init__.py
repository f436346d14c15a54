"""Learning a guide. Start at ``learn_guide.py``."""
