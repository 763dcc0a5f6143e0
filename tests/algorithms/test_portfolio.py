"""A portfolio of one's own, and the searches that `auto` is made of."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from transcribing import QUICK

import jaxde
from jaxde import parts
from jaxde.operators.ring import Ring
from jaxde.parts import Entry, Portfolio


class Marker(parts.Algorithm):
    """Proposes points that tell who it is and what its clock reads, and never converges."""

    name = "marker"
    mark: float = 0.0

    def init(self, generation):
        return None

    def propose(self, memory, generation):
        rows = generation.population.rows
        row = jnp.array([self.mark, generation.nfev, generation.max_evals, 0])
        return jnp.tile(row, (rows, 1)).at[:, 3].set(jnp.arange(rows)), None

    def update(self, memory, generation, notes, trials):
        return generation.replaced_by(trials), None


def test_the_budget_is_shared_by_the_entries_terms_and_each_episode_has_its_own_clock():
    entries = [
        Entry(Marker(1), share=1, limit=0.02),
        Entry(Marker(2), share=3, limit=0.02, warm=True),
        Entry(Marker(3), share=1e-9, span=0.1, after=1000),
    ]
    search = jaxde.AskTell([(0, 1e4)] * 4, algorithm=Portfolio(entries), pop_size=4, max_evals=4000)
    asked = []
    while not search.done:
        asked.append(x := search.ask())
        search.tell(x[:, 3] + x[:, 0])
    mark, clock, budget, _ = np.array(asked)[:, 1].T
    assert (mark == 2).sum() / (mark == 1).sum() == pytest.approx(3, rel=0.1)
    assert set(budget[mark == 1][:50]) == {np.ceil(0.02 * (2000 + 0.015 * 4000))}
    third = np.flatnonzero(mark == 3)
    began = 4 * (third[0] - 1)
    assert 1000 <= began < 1050 and (np.diff(third) == 1).all()
    assert budget[third[0]] == np.ceil(0.1 * (4000 - began))
    np.testing.assert_array_equal(clock[third], 4 * np.arange(1, len(third) + 1))
    # A first population comes before clock 4. The best point is the first row of Marker(1).
    starts = np.array(asked)[np.flatnonzero(clock == 4) - 1, 0, 0]
    np.testing.assert_array_equal(starts == 1, mark[clock == 4] == 2)


@pytest.mark.parametrize(("dim", "pop_size"), [(4, 5), (120, 41)])
def test_bfgs_ends_where_scipy_ends_when_bounds_hold(dim, pop_size):
    centre, weights = np.linspace(-2, 2, dim), np.geomspace(1, 100, dim)

    def coupled(x):
        return (weights * (x - centre) ** 2).sum() + ((x[1:] - x[:-1]) ** 2).sum()

    box = [(-1, 1.5)] * dim
    ours = jaxde.run(coupled, box, algorithm=parts.BFGS(), pop_size=pop_size, xtol=1e-9)
    theirs = optimize.minimize(coupled, np.zeros(dim), bounds=box, tol=1e-14)
    assert ours.status == "converged" and ours.nfev < 200 * dim
    assert ours.fun == pytest.approx(theirs.fun, rel=1e-7)


@pytest.mark.parametrize(
    ("in_turn", "written", "oldest"), [(False, [3, 4, 0], 1), (True, [3, 0, 1], 2)]
)
def test_winners_go_round_the_ring_or_replace_their_own_bases(in_turn, written, oldest):
    trials = parts.Population(jnp.arange(1.0, 5)[:, None], -jnp.arange(1.0, 5), 4)
    joining = np.array([True, False, True, True])

    def add():
        return Ring.blank(8, trials).add(trials, joining, jnp.int32(3), jnp.int32(5), in_turn)

    ring, following = jax.jit(add).lower().compile(QUICK)()
    expected = np.zeros((8, 2))
    expected[written] = [[1, -1], [3, -3], [4, -4]]
    np.testing.assert_array_equal(ring.rows, expected)
    assert following == oldest


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Portfolio([]), "entries must be a list"),
        (lambda: Portfolio([jaxde.JADE()]), "entries must be a list"),
        (lambda: Entry("jade"), "algorithm must be a value"),
        (lambda: Entry(jaxde.JADE(), share=0), "share"),
        (lambda: Entry(jaxde.JADE(), span=2), "span"),
        (lambda: Entry(jaxde.JADE(), warm=1), "warm"),
        (lambda: parts.MAES(spread=0.5), "spread"),
        (lambda: parts.RingDE(elitist=2), "elitist"),
    ],
)
def test_a_bad_setting_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("seeds", [1, 4])
def test_skipping_idle_algorithms_changes_no_run(seeds):
    """The runs begin their episodes at different times, also while another fills its ring."""
    problem = jaxde.problems.get("rastrigin", 3)
    searches = (parts.Jumps(tries=3), parts.RingDE(), parts.MAES(), jaxde.DE())
    entries = [Entry(each, span=0.3) for each in searches]
    options = {"algorithm": Portfolio(entries), "pop_size": 8, "max_evals": 800}
    skipping = jaxde.run(problem, seeds=seeds, keep_state=True, **options)
    with jax.enable_x64():
        solve = jax.jit(jax.vmap(jaxde.Solver(problem, **options).solve))
        whole = jax.device_get(solve(jax.vmap(jax.random.key)(np.arange(seeds))))
    episodes = skipping.history.params["episode"].reshape(seeds, -1)
    assert set(np.unique(episodes)) == {0, 1, 2, 3}
    assert seeds == 1 or len(np.unique(episodes, axis=0)) > 1
    np.testing.assert_allclose(skipping.x.reshape(seeds, -1), whole.x, atol=1e-9)
    members = skipping.population_fun.reshape(seeds, -1, 1)[:, 1:]  # Without the best point.
    assert np.isclose(members, whole.state.fitness[:, None], rtol=1e-4).any(axis=2).all()


def test_a_run_that_has_ended_keeps_its_whole_state():
    entries = [Entry(parts.RingDE(), span=0.3), Entry(parts.MAES())]
    solver = jaxde.Solver(
        jaxde.problems.get("sphere", 2), algorithm=Portfolio(entries), pop_size=8, max_evals=80
    )
    step, states = jax.jit(solver.step), [solver.start(jax.random.key(0))]
    for _ in range(12):
        states.append(step(states[-1], jax.random.key(0)))
    assert [int(state.nfev) for state in states[9:]] == [72, 80, 80, 80]
    jax.tree.map(np.testing.assert_array_equal, states[10], states[12])
