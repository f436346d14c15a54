"""Tilted dynamics in JAX. ``protocol.py`` has all that an engine knows of a model.

A lattice whose observables only count its rules has a fast form: ``Bits`` for two levels and at
most 64 local patterns, ``AttractingGas`` for the rate n (d + m), and ``Blocks`` for the rest. They
store narrow integers, but only where the number of particles or the rules' table proves that
nothing overflows. A small lattice is read word by word or row by row, so that a whole search is one
kernel.

``General`` serves any other jump process, and all guides. ``Timed`` and ``Thinned`` wrap it, or
``Marked``, for a dependence on time and for the uniformized engine.
"""
