"""What the tests of all layers share."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
CASES = ROOT / "cases"


def differences(function, x, step=1e-6):
    """The Jacobian of `function` by central differences, with the variable as the last axis."""
    x = np.asarray(x, float)
    steps = step * np.where(x == 0, 1.0, np.abs(x))
    columns = [
        (np.asarray(function(x + move)) - np.asarray(function(x - move))) / (2 * size)
        for size, move in zip(steps, np.diag(steps), strict=True)
    ]
    return np.stack(columns, axis=-1)


def assert_derivative(function, x, claimed, rtol=1e-5, step=1e-6):
    """The one check of every derivative: `claimed` against central differences of `function`."""
    expected = differences(function, x, step)
    size = np.abs(expected).max()
    assert size > 0, "the function is flat here, so the check could not fail"
    np.testing.assert_allclose(claimed, expected, rtol=rtol, atol=rtol * size)


def program(name):
    """The path of a real program. Without it a test fails in CI, and elsewhere says that it skips."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path
