"""The parts of a kernel are translated once, and still do what they say."""

import numba
import numpy as np
import pytest

from anticq_gym._support import _kernel_parts
from anticq_gym._support._jit import inline, subroutine

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


@inline
def doubled(number):
    if number < 0:
        raise ValueError("negative")
    return 2 * number


@subroutine
def sum_of_doubles(numbers):
    total = 0.0
    for number in numbers:
        total += doubled(number)
    return total


@numba.njit
def both(numbers):
    return doubled(numbers[0]) + sum_of_doubles(numbers)


def test_a_part_with_two_kinds_of_caller_is_translated_once():
    with numba.core.event.install_recorder("numba:run_pass") as recorder:
        assert both(np.array([1.0, 2.5])) == 9.0
    passes = [event.data for _, event in recorder.buffer if event.is_start]
    assert sum(each["qualname"] == "doubled" and "native_lowering" in each["name"] for each in passes) == 1
    (part,) = (found for (function, *_), found in _kernel_parts._compiled.items() if function is doubled)
    assert isinstance(part.library, _kernel_parts._Library)
    with pytest.raises(ValueError, match="negative"):
        both(np.array([1.0, -1.0]))
