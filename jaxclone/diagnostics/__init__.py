"""Lower bounds on the SCGF, and states where a better phase may lie."""
