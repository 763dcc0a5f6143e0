"""For `jaxde check`: evaluations and fits a second, without the time to compile."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.api.run import run
from jaxde.common.precision import precision
from jaxde.fitting.fit import fit
from jaxde.fitting.result import Fit
from jaxde.results.result import raise_if_interrupted

DIM, SIZE, POINTS = 30, 100, 64
_EDGE, _NOISE = 5.12, 0.02
_FEWEST, _MOST = 2, 3000  # Generations.
_SECONDS = 0.7  # A measurement takes one to three times this, or less with the most generations.


def _rastrigin(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def _decay(p: jax.Array, t: jax.Array) -> jax.Array:
    return p[0] * jnp.exp(-t / p[1]) + p[2]


def of_jaxde(algorithm: str, runs: int, dtype: str, devices: list[jax.Device]) -> float:
    """Evaluations a second of a whole call of `run`, which is stopped if it takes long."""

    def rate(seconds: float) -> float:
        began = time.perf_counter()
        result = run(
            _rastrigin,
            [(-_EDGE, _EDGE)] * DIM,
            algorithm=algorithm,
            seeds=runs,
            pop_size=SIZE,
            max_evals=SIZE * _MOST,
            max_seconds=seconds,
            record_at=[],
            dtype=dtype,
            devices=devices,
            progress=False,
        )
        raise_if_interrupted(result)
        return float(np.sum(result.nfev)) / (time.perf_counter() - began)

    rate(0.001)  # To compile.
    return rate(3 * _SECONDS)


def of_evosax(runs: int, dtype: str, device: jax.Device) -> float:
    """Evaluations a second of evosax's DE/rand/1/bin, as one program for all runs."""
    from evosax.algorithms import DifferentialEvolution

    with precision(dtype == "float64"), jax.default_device(device):
        method, evaluate = DifferentialEvolution(SIZE, jnp.zeros(DIM)), jax.vmap(_rastrigin)
        params = method.default_params.replace(elitism=False, differential_weight=0.5)

        def one_run(key: jax.Array, generations: jax.Array) -> jax.Array:
            def step(number: jax.Array, state: object) -> object:
                asking, telling = jax.random.split(jax.random.fold_in(key, number))
                trials, state = method.ask(asking, state, params)
                return method.tell(telling, trials, evaluate(trials), state, params)[0]

            x = jax.random.uniform(key, (SIZE, DIM), minval=-_EDGE, maxval=_EDGE)
            first = method.init(key, x, evaluate(x), params)
            return jax.lax.fori_loop(1, generations, step, first).best_fitness

        program = jax.jit(jax.vmap(one_run, (0, None)))
        keys = jax.random.split(jax.random.key(0), runs)
        return runs * SIZE * _generations_a_second(lambda n: program(keys, n).block_until_ready())


def of_fits(count: int, devices: list[jax.Device]) -> tuple[float, float]:
    """Fits a second, and the share that are at least as good as the true parameters."""
    rng, t = np.random.default_rng(0), np.linspace(0, 10, POINTS)
    height, time_constant, floor = rng.uniform([1, 0.5, -1], [5, 3, 1], (count, 3)).T[..., None]
    noise = _NOISE * rng.normal(size=(count, POINTS))
    y = height * np.exp(-t / time_constant) + floor + noise

    def work() -> tuple[Fit, float]:
        began = time.perf_counter()
        bounds = [(0, 10), (0.01, 100, "log"), (-5, 5)]
        fits = fit(_decay, t, y, bounds, devices=devices, progress=False)
        return fits, time.perf_counter() - began

    work()
    fits, seconds = work()
    return count / seconds, float(np.mean(fits.chi2 <= np.sum(noise**2, axis=1)))


def _generations_a_second(work: Callable[[int], object]) -> float:
    work(1)
    generations = _FEWEST
    while True:
        began = time.perf_counter()
        work(generations)
        seconds = time.perf_counter() - began
        if seconds >= _SECONDS or generations == _MOST:
            return generations / seconds
        generations = min(int(generations * 2 * _SECONDS / seconds), _MOST)
