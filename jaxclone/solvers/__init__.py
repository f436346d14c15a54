"""The public functions, one for each question. Start at ``scgf.py``, then ``pipeline.py``."""
