"""SBML files against rates that are worked out by hand, and what is refused."""

import functools
import gzip
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from sbml import births, text_of
from support import assert_within

import jaxclone as jc
from jaxclone.__main__ import main
from jaxclone.processes.mass_action import kinetics_of

CONCENTRATION = {"hasOnlySubstanceUnits": False}


@pytest.fixture
def path_of(tmp_path):
    def saved(text):
        path = tmp_path / "modèle.xml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return saved


@pytest.fixture
def load(path_of):
    return lambda text, **values: jc.models.from_sbml(path_of(text), **values)


def start_of(model):
    return np.asarray(jax.jit(model.start)(jax.random.key(0))).tolist()


def rates_in(model, *counts):
    return np.asarray(jax.jit(model.rates.__call__)(jnp.array(counts)))


def after(model, reaction, *counts):
    event = model.reactions.index(reaction)
    return np.asarray(jax.jit(model.after)(jnp.array(counts), event)).tolist()


@pytest.mark.every_stack
@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)], ids=str)
def test_mass_action_is_recognised_through_functions_volumes_and_local_parameters(load, level):
    model = load(
        text_of(
            {"P": {"initialConcentration": 5.0, **CONCENTRATION}, "D": 3, "E": 2},
            {
                "pair": ("2 P -> D", "pairs(k, P * cell)", {"local": {"k": 0.3}}),
                "part": ("D + E -> 2 P + E", "cell * k * E^1 * D / 4"),
                "decay": ("P ->", "k * P"),
            },
            level,
            size=2.0,
            parameters={"k": 0.5},
            functions={"pairs": "lambda(c, n, c * n * (n - 1) / 2)"},
        )
    )
    assert model.species == ("P", "D", "E") and kinetics_of(model) and start_of(model) == [10, 3, 2]
    np.testing.assert_allclose(rates_in(model, 10, 3, 2), [13.5, 1.5, 2.5], 1e-6)
    assert after(model, "part", 10, 3, 2) == [12, 2, 2]


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ("X^2.5 / (4^2.5 + X^2.5)", lambda x: x**2.5 / (32 + x**2.5)),
        ("piecewise(1, 2 < X < 6, 2, X == 7 || !(X >= 1), 3)", [2, 3, 3, 1, 1, 1, 3, 2, 3]),
        ("floor(X / 3) + ceil(X * 0.1 * 10 / 7)", lambda x: x // 3 + np.ceil(x / 7)),
        ("max(X - 3, 0) + min(X, 2, 5) + abs(4 - X)", [4, 4, 4, 3, 3, 5, 7, 9, 11]),
        ("rem(X, 3) + 10 * quotient(X, 3)", lambda x: x % 3 + 10 * (x // 3)),
        ("log(2, X + 1) + ln(X + 2) + sqrt(X)", lambda x: np.log2(x + 1) + np.log(x + 2) + x**0.5),
        ("exp(-X) * pi + sech(X) + 2^X", lambda x: np.pi * np.exp(-x) + 1 / np.cosh(x) + 2**x),
        ("factorial(X) + xor(X > 1, X > 2)", lambda x: scipy.special.factorial(x) + (x == 2)),
        ("2 * death + " + " + ".join(["X"] * 300), lambda x: 300.2 * x),
    ],
    ids=lambda each: each[:12] if isinstance(each, str) else "",
)
def test_any_kinetic_law(load, law, truth):
    model = load(
        births(reactions={"birth": ("-> X", law), "death": ("X ->", "d * X")}, level=(3, 2))
    )
    counts = np.arange(9)
    found = jax.jit(jax.vmap(model.rates.__call__))(counts[:, None])[:, 0]
    np.testing.assert_allclose(found, truth(1.0 * counts) if callable(truth) else truth, 1e-5)


def test_moles_per_litre_do_not_leave_the_range_of_float32(load):
    law = "K^6 / (K^6 + (X / avogadro)^6)"
    species, half = {"X": {"initialAmount": 9, **CONCENTRATION}}, 10 / 6.02214179e23 / 1e-15
    model = load(text_of(species, {"make": ("-> X", law)}, size=1e-15, parameters={"K": half}))
    np.testing.assert_allclose(rates_in(model, 20), [1 / 65], 1e-5)


def test_a_reaction_waits_for_its_reactants(load):
    model = load(births(reactions={"pair": ("2 X ->", "d * X * X"), "leak": ("X ->", "b")}))
    np.testing.assert_allclose([rates_in(model, n) for n in range(3)], [[0, 0], [0, 1], [0.4, 1]])


def test_boundary_species_rules_and_initial_assignments(load):
    fixed = {"boundaryCondition": True}
    model = load(
        text_of(
            {"X": 0, "total": 0, "half": 0, "S": {"initialAmount": 4, **fixed}}
            | {"food": {"initialAmount": 0.5, **fixed}},
            {"make": ("S + food -> 2 X", "speed * S * food"), "lose": ("X -> S", "half")},
            parameters={"a": 3.0, "speed": 0.0},
            initially={"X": "2 * a"},
            assignment_rules={"total": "2 * X + S + 1", "half": "X / 2", "speed": "a^2"},
        ),
        a=2,
    )
    assert model.species == ("X", "total", "S") and start_of(model) == [4, 13, 4]
    assert after(model, "make", 4, 13, 4) == [6, 17, 4] and kinetics_of(model)
    np.testing.assert_allclose(rates_in(model, 5, 15, 4), [8, 2.5])
    offered = model.named_observables()
    assert [offered[name].h(jnp.array([5, 15, 4])) for name in ("half", "total")] == [2.5, 15]


def test_an_event_fires_only_when_its_trigger_turns_true(load):
    events = {"halve": ("X > 11", {"X": "floor(X / 2)", "Y": "Y + X"})}
    model = load(
        births(species={"X": 20, "Y": 0, "Z": 0}, events=events, assignment_rules={"Z": "X + Y"})
    )
    assert start_of(model) == [20, 0, 20] and after(model, "birth", 20, 0, 20) == [21, 0, 21]
    assert after(model, "birth", 11, 1, 12) == [6, 13, 19]
    events = {"halve": (*events["halve"], {"initialValue": False})}
    assert start_of(load(births(species={"X": 20, "Y": 0}, events=events))) == [10, 20]


@pytest.mark.parametrize(
    ("flags", "ending"),
    [({}, [0, 12, 1]), ({"early": False}, [0, 0, 1]), ({"persistent": False}, [0, 5, 0])],
)
def test_events_keep_their_order_and_set_one_another_off(load, flags, ending):
    events = {
        "note": ("X > 11", {"Y": "X"}, {"priority": "1", **flags}),
        "clear": ("X > 11", {"X": "0"}, {"priority": "2"}),
        "count": ("Y != 5", {"n": "n + 1"}),
    }
    parameters = {"b": 1.0, "d": 0.1, "n": 0.0}
    model = load(births(species={"X": 11, "Y": 5}, events=events, parameters=parameters))
    assert model.species == ("X", "Y", "n") and after(model, "birth", 11, 5, 0) == ending


@pytest.mark.slow
def test_events_that_set_a_rate_against_the_same_chain_by_hand(load):
    events = {"off": ("X >= 6", {"b": "0"}), "on": ("X <= 2", {"b": "2.5"})}
    model = load(births(species={"X": 3}, events=events), d=0.5)

    def jump(state, event):
        x = state[0] + 1 - 2 * event
        return x, jnp.where(x >= 6, 0.0, jnp.where(x <= 2, 2.5, state[1]))

    by_hand = jc.JumpProcess(lambda key: (3, 1.0), lambda s: jnp.array([s[1], 0.5 * s[0]]), jump)
    truth = jc.exact.scgf(by_hand, jc.Observable(per_time=lambda s: s[0]), 0.3)
    assert jc.exact.scgf(model, "X", 0.3) == pytest.approx(truth, 1e-6)
    result = jc.scgf(model, "X", 0.3, time=300.0)
    assert_within(result.value, truth, result.stderr, precise_to=0.004)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"events": {"e": ("X > 11", {"X": "X - 20"})}}, "events set a count below 0"),
        ({"events": {"a": ("X > 11", {"X": "0"}), "c": ("X < 1", {"X": "20"})}}, "one another off"),
        ({"reactions": {"birth": ("-> X", "11.5 - X")}}, r"-0\.5 for the reaction 'birth'"),
    ],
)
def test_what_goes_wrong_in_a_run_is_named(load, changes, message):
    with pytest.raises(ValueError, match=message):
        jc.scgf(load(births(**changes)), "birth", 0.1, time=50.0, clones=64)


@pytest.mark.slow
def test_a_broken_event_is_not_taken_for_a_hit(load):
    model = load(births(events={"e": ("X > 11", {"X": "X - 20"})}))
    with pytest.raises(ValueError, match="events set a count below 0"):
        jc.first_passage_time(model, lambda n: -n[0], 0)


@pytest.mark.parametrize("loop", [None, pytest.param("array", marks=pytest.mark.slow)])
def test_parameters_are_swept_on_each_back_end(path_of, loop):
    factory, k = functools.partial(jc.models.from_sbml, path_of(births())), np.array([-0.01, 0.01])
    result = jc.sweep(factory, "X", k, {"b": [1.0, 2.0], "d": 0.2}, time=1500.0, loop=loop)
    assert result.settings["loop"] == (loop or "native") and result.settings["species"] == ["X"]
    assert_within(result.value, np.outer([1, 2], k / (0.2 - k)), result.stderr, precise_to=4e-4)


def test_the_command_line_takes_a_file(path_of, capsys):
    words = [str(path_of(births())), "--observable", "birth", "--k", "0.5", "--quiet"]
    assert main([*words, "--set", "b=1,2", "--set", "d=1"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[-2:]]
    np.testing.assert_allclose(
        [float(row[2]) for row in rows], np.expm1(0.5) * np.array([1, 2]), 1e-4
    )
    assert main(["sbml", *words, "--set", "c=1"]) == 2 and "'c' is not a" in capsys.readouterr().err


def test_values_are_set_by_id(load):
    reactions = {name: ("X ->", "k * c * X", {"local": {"k": 1.0}}) for name in ("one", "two")}
    reactions["three"] = "X ->", "j * X", {"local": {"j": 1.0}}
    text = births(reactions=reactions, parameters={"c": 1.0})
    model = load(text, c=2, j=7, X=4, **{"two.k": 3})
    assert start_of(model) == [4] and rates_in(model, 1).tolist() == [2, 6, 7]
    with pytest.raises(ValueError, match=r"'k' could mean several; pass one of one\.k, two\.k"):
        load(text, k=2)

    def total_rate(c):
        return load(text, c=c).rates(jnp.array([5])).sum()

    assert jax.grad(total_rate)(2.0) == 10


def with_birth(scheme, law, **flags):
    return births(reactions={"birth": (scheme, law, flags)})


def doubling(depth):
    functions = {f"f{n + 1}": f"lambda(x, f{n}(x) + f{n}(x))" for n in range(depth)}
    reactions = {"birth": ("-> X", f"f{depth}(1)")}
    return births(functions={"f0": "lambda(x, x)"} | functions, reactions=reactions)


def with_formula(inner):
    return births().replace("<ci> b </ci>", inner)


REFUSED = {
    r"rateRule 'b' \(line \d+\) is a rate rule": lambda: births(rate_rules={"b": "1"}),
    "event 'e' .* has a delay": lambda: births(events={"e": ("X > 3", {"X": "0"}, {"delay": "2"})}),
    "event 'e' .* at a fixed time": lambda: births(events={"e": ("time > 3", {"X": "0"})}),
    "event 'e' .* not whole": lambda: births(events={"e": ("X > 3", {"X": "X / 2"})}),
    "event 'e' .* sets 'cell'": lambda: births(events={"e": ("X > 3", {"cell": "2"})}),
    "equal priorities": lambda: births(
        events={f"e{n}": ("X > 3", {"X": str(n)}, {"priority": "1"}) for n in range(2)}
    ),
    "reaction 'birth' .* has a delay": lambda: with_birth("-> X", "delay(X, 2)"),
    "reaction 'birth' .* one net rate": lambda: with_birth("-> X", "b - d * X", reversible=True),
    "reaction 'birth' .* is fast": lambda: with_birth("-> X", "b", fast=True),
    "reaction 'birth' .* 0.5 as the stoichiometry": lambda: with_birth("-> 0.5 X", "b"),
    "reaction 'birth' .* uses 'c'": lambda: with_birth("-> X", "c"),
    "function 'exec', which is unknown": lambda: with_birth("-> X", "exec(b)"),
    "species 'X' .* starts at 0.3": lambda: births(species={"X": 0.3}),
    "parameter 'b' .* has no value": lambda: births().replace(' value="1"', ""),
    "assignmentRule '[bd]' .* defined by itself": lambda: births(
        assignment_rules={"b": "d", "d": "b"}
    ),
    "over 100 deep or": lambda: births(
        species={"X": 1} | {f"S{n}": 0 for n in range(300)},
        assignment_rules={f"S{n}": f"S{n + 1}" for n in range(299)},
    ),
    "past 200,000 symbols": lambda: doubling(40),
    "nested over 100 deep": lambda: with_formula("<apply><abs/>" * 9999 + "</apply>" * 9999),
    "over 1,000 terms": lambda: with_formula(f"<apply><plus/>{'<ci>b</ci>' * 99999}</apply>"),
    "over 8 MB": lambda: births() + " " * 2**23,
    "declares an XML entity": lambda: births().replace(
        "<sbml", '<!DOCTYPE a [<!ENTITY b "c">]><sbml'
    ),
    "XML cannot be read": lambda: births()[:-30],
    "is not compressed": lambda: gzip.compress(births().encode()),
    "not valid SBML": lambda: "<html></html>",
    "package 'comp'": lambda: births().replace(
        "<sbml ",
        '<sbml xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" '
        'comp:required="true" ',
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_simulated_exactly_is_refused_by_name(load, message):
    with pytest.raises(ValueError, match=f"modèle.xml.*{message}"):
        load(REFUSED[message]())


def test_what_is_taken_in_another_sense_gets_a_warning(load):
    with pytest.warns(UserWarning, match="'birth' .* as reversible"):
        load(with_birth("-> X", "b", reversible=True))
    with pytest.warns(UserWarning, match="'X' is in units of the mole"):
        load(births(species={"X": {"initialAmount": 3, "substanceUnits": "mole"}}))
    with pytest.warns(UserWarning, match="reaction 'r0' .* is not mass action"):
        load(births(reactions={f"r{n}": ("-> X", "b / (1 + X)") for n in range(40)}))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_files_as_editors_save_them(load, encoding):
    text = re.sub("UTF-8", encoding.removesuffix("-sig"), births()).replace("\n", "\r\n")
    model = load(text.replace("<model", '<model name="µ"').encode(encoding))
    np.testing.assert_allclose(rates_in(model, 10), [1, 1])


def test_a_reaction_network_takes_a_rate_law_for_single_reactions():
    def hill(n):
        return 8 / (1 + (n[0] / 4) ** 2)

    model = jc.models.reaction_network(
        [[1], [-1], [-2]], [hill, 0.5, lambda n: 0.1], [3], capacity=9
    )
    found = [rates_in(model, n) for n in (1, 4, 9)]
    np.testing.assert_allclose(found, [[8 / 1.0625, 0.5, 0], [4, 2, 0.1], [0, 4.5, 0.1]], 1e-6)
    with pytest.raises(ValueError, match=r"rates\[0\] returned shape \(1,\)"):
        jc.exact.scgf(jc.models.reaction_network([[1]], [jnp.exp], [0]), "activity", 0.1)
