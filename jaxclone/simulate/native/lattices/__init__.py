"""The native loops for a lattice without a guide.

The *one-word* loop is for two levels, at most 64 sites and 32 patterns, and no ``factors``. A clone
is then the bits of a word, and sites are counted by pattern. The *tabled* loop is for any lattice
while its values are in the table. A clone is then a code for each pattern, and a tree of partial
sums. The *untabled* loop takes over from it. The loop of ``Rejection()`` keeps the codes alone,
with one tree over all the clones.
"""
