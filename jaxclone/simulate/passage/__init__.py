"""Moving clones of the plain model until they reach a goal, one *leg* at a time.

A leg ends in the target, at home, at the deadline, at a ceiling on the height, or after a set
number of ticks or span of time. Each of those is a stopping time, so selection between legs leaves
an estimate unbiased.
"""
