"""For `jaxde check`: whether an algorithm's runs on a device are right."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.api.run import run
from jaxde.common.machine import host_device
from jaxde.common.types import EitherArray, Namespace
from jaxde.results.result import Result, raise_if_interrupted

_DIM, _EDGE, _SIZE, _RUNS = 5, 5.0, 20, 32
_RECORDS = _SIZE * np.array([1, 3, 60])
_CENTRE = np.linspace(-1, 1, _DIM)
_AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(_DIM, _DIM)))[0] * 2 ** np.arange(_DIM)
_ROUNDING = {"float64": 1e-9, "float32": 1e-4}
_CHANCE = 1e-5  # That two sound samples are called different.


def _valley(x: EitherArray, xp: Namespace = jnp) -> EitherArray:
    """A rotated ellipsoid. Its matrix product shows a device that cuts precision short."""
    return xp.sum(((x - _CENTRE) @ _AXES) ** 2, axis=-1)


def examine(algorithm: str, dtype: str, devices: list[jax.Device]) -> list[str]:
    """What is wrong with the algorithm's runs on `devices`."""

    def on(devices: list[jax.Device]) -> Result:
        result = run(
            _valley,
            [(-_EDGE, _EDGE)] * _DIM,
            algorithm=algorithm,
            seeds=_RUNS,
            pop_size=_SIZE,
            max_evals=int(_RECORDS[-1]),
            record_at=_RECORDS,
            jit=True,
            dtype=dtype,
            devices=devices,
            progress=False,
        )
        raise_if_interrupted(result)
        return result

    try:
        found = on(devices)
        faults = [*_unsound(found, _ROUNDING[dtype])]
        if not np.array_equal(found.x, on(devices).x):
            faults.append("the same call gave other bits")
        if devices != [host_device()]:
            faults += _differences(found.history.best, on([host_device()]).history.best)
    except Exception as error:
        return [f"{type(error).__name__}: {str(error).strip()[:200]}"]
    return faults


def _unsound(found: Result, rounding: float) -> Iterator[str]:
    best, true = found.history.best, _valley(np.asarray(found.x, float), np)
    if not np.allclose(found.fun, true, rtol=rounding, atol=1e-30):
        yield "fun is not NumPy's value at x"
    if not np.all(np.abs(found.x) <= _EDGE):
        yield "x is outside the box"
    if not np.all(found.nfev == _RECORDS[-1]):
        yield "nfev is not the budget"
    if not (np.all(np.diff(best) <= 0) and np.array_equal(best[:, -1], found.fun)):
        yield "the history does not fall to fun"
    if not np.median(best[:, -1] / best[:, 0]) < 0.5:
        yield "the search made no progress"


def _differences(found: np.ndarray, expected: np.ndarray) -> Iterator[str]:
    """A search amplifies rounding, so runs agree at first, and in distribution at the end."""
    from scipy.stats import mannwhitneyu

    if not np.allclose(found[:, 0], expected[:, 0], rtol=1e-4):
        yield "the first population is not the CPU's"
    elif np.mean(np.isclose(found[:, 1], expected[:, 1], rtol=0.05)) < 0.75:
        yield "the first generations are not the CPU's"
    ends = np.maximum([found[:, -1], expected[:, -1]], 1e-4)  # Below this, rounding decides.
    if np.ptp(ends) > 0 and mannwhitneyu(*ends).pvalue < _CHANCE:
        medians = np.median(ends, axis=1)
        yield f"the median end is {medians[0]:.2g}, and the CPU's is {medians[1]:.2g}"
