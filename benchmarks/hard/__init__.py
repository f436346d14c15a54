"""Hard cases: models near or beyond a dynamical phase transition."""
