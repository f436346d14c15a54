"""The parts of a step that know nothing of the model, as native routines for a CPU.

XLA compiles a program for fixed shapes, and takes seconds over a large one. A routine takes every
size as data, and is compiled once. The JAX code is the definition, and tests compare each routine
with it, so a change to one must be made in the other. Measures, other kernels, shared-out clones
and the untabled loop need JAX within a step. For them XLA runs the steps, and calls the routines of
``stages.py``.
"""
