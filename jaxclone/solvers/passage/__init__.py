"""First passage, by multilevel splitting.

``exploring.py`` spreads clones over all the states on the way to the target, ``committor.py`` makes
a ``Score`` of what they did, and ``trials.py`` repeats both until the legs have a good length.
Those runs are discarded. ``splitting.py`` is the Feynman-Kac model that a score defines.
``sizing.py`` makes and judges its runs, and ``level.py`` takes one level through all of this.
"""
