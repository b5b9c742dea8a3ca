"""Laws 1 and 2 for regressions. The other analyses have a file of their own, for another worker."""

from tests.laws.changes import cells, check, is_regression


@cells(is_regression)
def test_a_neutral_change_changes_nothing(name, law, others):
    check(name, law, others)
