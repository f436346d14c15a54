"""What the drivers return: estimates, their errors and diagnostics."""
