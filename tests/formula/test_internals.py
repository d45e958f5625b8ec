"""Each test fails if formulaic changes an undocumented part that we rely on."""

import numpy as np
import pandas as pd

from bvsjax.formula import internals


def test_a_formula_is_cut_into_tokens():
    expected = [("y", "name", 0), ("~", "operator", 2), ("log(a)", "python", 4)]
    assert internals.tokens("y ~ log(a)") == expected


def test_the_dot_stands_for_the_columns_that_are_available():
    left, right = internals.sides("y ~ . + a:log(b)", ["a", "y"])
    assert [internals.factors_of(term) for term in (*left, *right)] == [
        [("y", "lookup")],
        [("1", "literal")],
        [("a", "lookup")],
        [("a", "lookup"), ("log(b)", "python")],
    ]
    assert internals.sides("a + b", []) is None


def test_each_operator_comes_with_its_operands_and_its_result():
    found = [
        (symbol, [list(map(str, side)) for side in (*sides, result)], dotted)
        for symbol, sides, result, dotted in internals.operations("y ~ a:b + .", ["c"])
    ]
    assert (":", [["a"], ["b"], ["a:b"]], False) in found
    assert found[-1] == ("+", [["1", "a:b"], ["c"], ["1", "a:b", "c"]], True)


def test_what_was_learned_is_applied_to_new_rows_in_the_order_of_the_terms():
    factors = [("center(x)", "python"), ("x", "lookup")], [("g", "lookup")]
    terms = [internals.term_of(each) for each in factors]
    table = pd.DataFrame({"x": [1.0, 3.0], "g": pd.Categorical(["u", "v"])})
    spec = internals.specification(terms, {}, {}).get_model_matrix(table).model_spec
    state, levels = internals.learned_by(spec)
    assert levels == {"g": ["u", "v"]}
    new = pd.DataFrame({"x": [5.0], "g": pd.Categorical(["v"])})
    matrix = internals.specification(terms, state, levels).get_model_matrix(new)
    np.testing.assert_array_equal(matrix, [[1, 15, 1]])


def test_an_expression_keeps_its_state_and_comes_back_unwrapped():
    internals.evaluate("center(x)", {"x": np.array([1.0, 3.0])}, state := {})
    assert internals.evaluate("center(x)", {"x": np.array([7.0])}, state) == 5
    assert type(internals.evaluate("bs(x, df=4)", {"x": np.arange(9.0)}, {})) is dict
