"""A factor has the levels that R gives it, in R's order."""

import numpy as np
import pandas as pd
import pytest

from calmsm import design_matrix

# levels(factor(x)) in R 4.2, with ICU, under en_US.UTF-8.
ORDERS = [
    ["-", "(0,5]", "[5,9)", "+", "<50", ">=65", "≥65", "10-19", "2-9", "50-64", "ab"],
    ["a_b", "a-b", "ab", "cote", "coté", "côte", "Évora", "Faro"],
    ["Øst", "Oz", "Strasse", "Strat", "Zug"],
]


def levels(values):
    columns = design_matrix("~ 0 + factor(x)", pd.DataFrame({"x": values}))
    return [name[len("factor(x)[") : -1] for name in columns]


@pytest.mark.parametrize("order", ORDERS)
def test_text_sorts_as_in_r(order):
    assert levels(np.random.default_rng(1).permutation(order)) == order


def test_numbers_that_print_alike_are_one_level():
    assert levels([0.6, 0.1 + 0.2, 0.3, 0.3 + 1e-13]) == ["0.3", "0.3000000000001", "0.6"]
    assert levels([1 - 1e-16, 1.0, 2.0]) == ["1", "2"]


def test_whole_numbers_of_sixteen_digits_stay_apart():
    assert levels([10**15 + 1, 10**15 + 2]) == ["1000000000000001", "1000000000000002"]
