"""The native loops: code for lattices, networks and matrices, called through ``jax.ffi``.

JAX evaluates a user's rules on every *pattern*, the values that a rule can read. So the native code
reads tables, and needs no translation of the rules. A *routine* is a Python function that is traced
on ``Number`` and ``Buffer`` and compiled by llvmlite; see ``compiler/``. 16 clones tick together,
or 32 in the one-word loop and 8 in the guided one.

With fewer populations than cores, a loop deals its clones to XLA's idle threads. A clone's draws
depend only on the seed and its number, so the result does not depend on the cores.

Values are checked against the table as a clone enters, and tables lead only to their own rows.
``JAXCLONE_BOUNDSCHECK=1`` checks every access.
"""
