"""Asks each question with every array on the host, and then committed to a second device."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxclone as jc

jax.config.update("jax_num_cpu_devices", 2)
warnings.simplefilter("ignore", jc.ReliabilityWarning)


def rates(service, n):
    return jnp.array([1.0 * (n < 6), service * (n > 0)])


def shaken(key, n):
    return n * jax.random.uniform(key)


def move(decay, key, x):
    return decay * x + jax.random.normal(key)


def log_density(decay, x, y):
    return jax.scipy.stats.norm.logpdf(y, decay * x)


def answers(put):
    queue = jc.JumpProcess(
        lambda key: jnp.array(0), Partial(rates, put(1.5)), lambda n, event: n + 1 - 2 * event
    )
    length = jc.Observable(per_time=Partial(shaken, put(jax.random.key(3))))
    flip = jc.Rule([0], Partial(lambda bias, up: 1 + bias * up, put(0.5)), lambda up: (1 - up,))
    spins = jc.Lattice(4, [flip], levels=2, init=lambda key: jnp.zeros(4, int))
    chain = jc.MarkovChain(
        jax.random.normal, Partial(move, put(0.5)), log_density=Partial(log_density, put(0.5))
    )
    k, key = put(0.5), put(jax.random.key(1))
    short = {"clones": 64, "time": 10.0, "key": key}
    exact, aimed = (
        jc.exact.eigenvectors(queue, length, k),
        jc.scgf(queue, "activity", k, tolerance=0.01),
    )
    return {
        "exact": exact.value,
        "average": exact.bulk(Partial(rates, put(1.5)))[1],
        "finite time": jc.exact.finite_time(queue, length, k, 2.0, start=put(3)).value,
        "tolerance": aimed.value,
        "guided": aimed.settings["guided"],
        "lattice": jc.scgf(spins, "activity", k, **short).value,
        "started": jc.scgf(queue, "activity", k, start=put(3), **short).value,
        "probability": jc.probability(queue, "activity", above=put(3.0), **short).value,
        "eigen": jc.eigen(chain, lambda x: -(x**2), clones=32, key=key).log_eigenvalue,
    }


places = jnp.asarray, lambda value: jax.device_put(value, jax.devices()[1])
print(json.dumps([{n: float(np.ravel(x)[0]) for n, x in answers(put).items()} for put in places]))
