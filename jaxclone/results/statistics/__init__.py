"""From the record of a run to estimates, error bars and diagnostics."""
