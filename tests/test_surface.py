"""Every public name, argument and flag of a release is still there, and means the same."""

import json
import re

import pytest
from conftest import ROOT
from surface import flags, python_surface

RELEASES = [json.loads(path.read_text()) for path in ROOT.glob("tests/released/surface-*.json")]

WIDENED = {("na_compiler.compile", "timesteps"): "8", ("na_compiler.compile", "maxpool"): "'avg'"}
"""Defaults that are now None, which means this value unless the model says better."""


def _without_address(default):
    """The text of a function, as a default, says where it lay in memory."""
    return default and re.sub(" at 0x[0-9a-f]+", "", default)


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_call_still_binds_with_the_same_defaults(release):
    today = python_surface()
    for name, given in release["python"].items():
        now, released = (
            [[*p[:2], WIDENED.get((name, p[0]), _without_address(p[2]))] for p in each]
            for each in (today[name], given)
        )
        positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, name
        assert all(p in now for p in released), name
        added = [p for p in now if p not in released and not p[1].startswith("VAR")]
        assert all(default is not None for *_, default in added), name


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_flag_still_takes_its_choices(release):
    today = flags()
    for flag, choices in release["flags"].items():
        assert set(choices) <= set(today[flag]), flag


def test_the_root_of_the_package_stays_small():
    assert len(list(ROOT.glob("na_compiler/*.py"))) <= 10
