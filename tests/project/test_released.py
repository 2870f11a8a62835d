"""A program written against a release keeps working, and gives the numbers that it gave."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from stored import program_45954dd, program_c95748d, program_cb542ed

PROGRAMS = program_c95748d, program_45954dd, program_cb542ed

AT_BASELINE = "The balance at baseline had the weights for censoring in it."
NO_FACTOR = "With clusters alone, the sandwich variance lacked the factor m / (m - 1)."
# Results that were wrong in their release. The key is a place in a program's numbers, such as
# "cb542ed.cox.rmst". The value is how far the numbers under it may have moved, absolutely or
# relatively, and why. Their shapes and all else must stay, and other tests hold the right values.
CORRECTED: dict[str, tuple[float, str]] = {
    "cb542ed.cox": (0.05, "Breslow's baseline biased the censoring weights where times tie."),
    "cb542ed.kaplan_meier.arms.arms.imbalance": (0.2, AT_BASELINE),
    "cb542ed.kaplan_meier.questions.balance.after": (0.2, AT_BASELINE),
    "c95748d.others.shift": (0.01, NO_FACTOR),
    "c95748d.others.shift_draws[1]": (0.01, NO_FACTOR),
    "45954dd.cross_fitting.dvds_clusters": (0.01, NO_FACTOR),
    "cb542ed.analytic.cluster_alone": (0.01, NO_FACTOR),
}


def release(program):
    return program.__name__.removeprefix("stored.program_")


def assert_same(found, expected, where, tolerance=1e-6):
    """Later releases may add keys."""
    if where in CORRECTED:
        tolerance = CORRECTED[where][0]
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_same(found[key], value, f"{where}.{key}", tolerance)
    elif isinstance(expected, list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{where}[{index}]", tolerance)
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, abs=tolerance, rel=tolerance), where
    else:
        assert found == expected, where


@pytest.mark.parametrize(
    ("program", "part"),
    [(program, part) for program in PROGRAMS for part in program.PARTS],
    ids=lambda value: value.__name__.removeprefix("stored.program_"),
)
def test_a_released_program(program, part):
    stored = json.loads(Path(program.__file__).with_suffix(".json").read_text("utf-8"))
    assert_same(program.run(part), stored[part.__name__], f"{release(program)}.{part.__name__}")
    plt.close("all")
