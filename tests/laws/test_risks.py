"""Laws 1 and 2 for curves, tests, treatment effects and scores."""

from tests.laws.changes import cells, check, is_regression


@cells(lambda analysis: not is_regression(analysis))
def test_a_neutral_change_changes_nothing(name, law, others):
    check(name, law, others)
