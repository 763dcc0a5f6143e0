"""The matrix-adapting Gaussian, against its equations in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from transcribing import QUICK

from jaxde import parts
from jaxde.operators.gaussian import Gaussian, Pairs


def generation(rows, dim, strict):
    population = parts.Population(jnp.zeros((rows, dim)), jnp.zeros(rows), rows)
    box = jnp.zeros(dim), jnp.full(dim, 2.0)
    return parts.Generation(population, *box, strict, 1, 0, 1, parts.Random.of(jax.random.key(0)))


def test_samples_are_nearly_normal_mirrored_and_folded_into_the_box():
    def samples():
        wide = Gaussian.around(jnp.array([0.1, 1.9]), jnp.array([0.1, 3.0]))
        return [wide.sample(generation(20_000, 2, strict)) for strict in (False, True)]

    (free, (z, _)), (folded, _) = jax.device_get(jax.jit(samples)())
    assert stats.kstest(z.ravel(), "norm").statistic < 0.02 and abs(z.std() - 1) < 0.02
    np.testing.assert_allclose(free - [0.1, 1.9], np.r_[z, -z] * [0.2, 6], atol=1e-5)
    np.testing.assert_allclose(folded, 2 - np.abs(free % 4 - 2), atol=1e-5)


@pytest.mark.parametrize(("dim", "rows"), [(3, 7), (14, 30), (30, 20), (101, 20)])
def test_an_update_follows_the_equations(dim, rows):
    rng = np.random.default_rng(0)
    mean, shape, z = (rng.normal(size=s) for s in (dim, (dim, dim), (-(-rows // 2), dim)))
    full = dim <= 100
    shape = shape if full else np.diag(np.diag(shape))
    ranks = rng.permutation(rows)
    usable = ranks != 1  # A NaN among the better half has no weight.

    def update():
        gaussian = Gaussian.around(mean, np.ones(dim))._replace(
            shape=shape if full else np.diag(shape)
        )
        return gaussian.learn(generation(rows, dim, False), Pairs(z, z @ shape), ranks, usable)

    with jax.enable_x64(True):
        ours = jax.device_get(jax.jit(update).lower().compile(QUICK)())

    raw = np.log((rows + 1) / 2) - np.log(1 + ranks)
    steps = np.concatenate([z, -z])[:rows]
    good, bad = np.maximum(raw, 0) / raw[raw > 0].sum(), np.minimum(raw, 0) / -raw[raw < 0].sum()
    mu, good, eye = 1 / np.sum(good**2), good * usable, np.eye(dim)
    c_s, c_c = (mu + 2) / (dim + mu + 5), min(1, 1.5 * (4 + mu / dim) / (dim + 4 + 2 * mu / dim))
    faster = 1 if full else (dim + 2) / 6
    c_1 = faster * 3 / ((dim + 1.3) ** 2 + mu)
    c_mu = faster * 2 * (mu - 1.75 + 1 / mu) / ((dim + 2) ** 2 + mu)
    bad *= min(1 + c_1 / c_mu, 1 / (dim * c_mu) if full else 1)
    s, p = (np.sqrt(mu * c * (2 - c)) * good @ steps for c in (c_s, c_c))
    weights = good + bad * dim / np.sum(steps**2, axis=1)
    moment = steps.T @ (weights[:, None] * steps) - np.sum(good + bad) * eye
    change = c_1 * (np.outer(p, p) - eye) + c_mu * (moment + np.diag(np.diag(moment)))
    growth = np.exp(c_s / (1 + c_s) * (np.linalg.norm(s) / stats.chi.mean(dim) - 1))
    np.testing.assert_allclose(ours.mean, mean + 2 * good @ steps @ shape)
    expected = growth * (eye + change / 2) @ shape
    np.testing.assert_allclose(ours.shape, expected if full else np.diag(expected), rtol=1e-3)
