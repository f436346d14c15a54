"""``jc.trajectories``."""

import warnings

import numpy as np
import pytest
from support import assert_unbiased, queue

import jaxclone as jc
from jaxclone.solvers.trajectories import path_of, with_frame


@pytest.mark.slow
def test_trajectories_follow_the_tilted_ensemble():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        paths = jc.trajectories(
            queue,
            jc.Observable(None, lambda n: 1.0 * (n == 1)),
            1.5,
            clones=200,
            time=30.0,
            burn_in=6.0,
            frames=25,
            samples=60,
            replicas=60,
        )
    assert paths.states.shape == (60, 25) and paths.ancestors[:, 0].mean() < 50
    truth = jc.exact.eigenvectors(queue, jc.Observable(None, lambda n: 1.0 * (n == 1)), 1.5)
    assert_unbiased(
        (paths.states[:, :18] == 1).mean(axis=1), truth.bulk(lambda n: n == 1), precise_to=0.02
    )
    assert truth.bulk(lambda n: n == 1) - truth.final(lambda n: n == 1) > 0.1


def test_the_genealogy_keeps_only_living_lines():
    generator, tree, lines = np.random.default_rng(0), [], np.zeros((50, 0))
    for _ in range(2000):
        parents, states = generator.integers(50, size=50), generator.random(50)
        lines = np.column_stack([lines[parents], states])
        tree = with_frame(tree, [states], parents)
    np.testing.assert_array_equal(path_of(tree, 7)[0], lines[7])
    assert sum(len(leaves[0]) for leaves, _ in tree) < 3000
