"""An edit to a user's own algorithm part changes its digest, and nothing else does."""

import importlib
import subprocess
import sys

import optax
import pytest

import jaxde
from jaxde.store.source import parts_digest, text_digest

SETTINGS = "LATE = 500"
PART = """
import jax, jax.numpy as jnp
import part_settings
from jaxde import parts

RATES = {"cr": 0.9}

@jax.jit
def later(number):
    return jnp.where(number > part_settings.LATE, 0.3, 0.5)

class Base(parts.Control):
    def rate(self):
        return (lambda: RATES["cr"])()

class Mine(Base):
    def sample(self, state, generation):
        return parts.Parameters(later(generation.number), self.rate())

def repair(generation, trials):
    return jnp.minimum(trials, generation.upper)

algorithm = parts.Variant(control=Mine(), repair=repair)
"""


@pytest.fixture
def digest(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after_edit(old="", new=""):
        for name, text in (("part_settings", SETTINGS), ("own_part", PART)):
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        return parts_digest(jaxde.Restarts(importlib.import_module("own_part").algorithm))

    return after_edit


@pytest.mark.parametrize(
    "edit",
    [("500", "600"), ("0.9", "0.8"), ("number >", "number <="), ("jnp.minimum", "jnp.fmin")],
    ids=["another module's number", "a base class's global", "a jitted helper", "a function"],
)
def test_an_edit_changes_the_digest(digest, edit):
    assert digest() == digest() != digest(*edit)


def test_the_digest_holds_in_another_process(digest, tmp_path):
    expected = digest()
    code = "import own_part, jaxde; print(jaxde.store.source.parts_digest(own_part.algorithm))"
    found = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert found.strip() == expected


def test_a_file_that_is_half_edited_after_its_import_still_has_a_digest(digest, tmp_path):
    digest()
    part = sys.modules["own_part"]
    (tmp_path / "own_part.py").write_text(
        PART.replace("    return jnp.min", '    """return jnp.min')
    )
    assert text_digest(part.repair) is None
    assert parts_digest(part.algorithm) is not None


def test_a_schedule_is_known_by_its_settings():
    short, same, long = (jaxde.FCDE(optax.cosine_decay_schedule(1.0, n)) for n in (99, 99, 999))
    assert parts_digest(short) == parts_digest(same) != parts_digest(long)


def test_our_own_algorithms_have_none():
    assert {parts_digest(jaxde.algorithms.get(n)) for n in jaxde.algorithms.names()} == {None}
