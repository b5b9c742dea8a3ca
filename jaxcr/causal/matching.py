"""`match`: propensity-score matching (Austin and Fine 2019)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcr.causal.balance import balance
from jaxcr.causal.nearest import greedy_nearest
from jaxcr.causal.propensity import Propensity, fit_propensity
from jaxcr.data.refusals import refuse_keywords
from jaxcr.data.tables.columns import as_frame
from jaxcr.data.types import Table
from jaxcr.display.layouts import Summarised
from jaxcr.display.tables import Display
from jaxcr.messages import check_choice, check_whole, warn


def match(
    formula: str,
    data: Table,
    *,
    caliper: float | None = None,
    order: str = "largest",
    ratio: int = 1,
    seed: int = 0,
    missing: str = "raise",
    **refused: object,
) -> "Matches":
    """Match each treated row to `ratio` controls, on the logit of "treatment ~ confounders".

    Matching is greedy, nearest first and without replacement (Austin and Fine 2019), and equal
    distances go to the earlier row. Analyse the result's `.data` with `cluster="pair"`. A
    bootstrap then draws pairs, and does not match again.

    Args:
        formula: `"treatment ~ confounders"`. The treated are the second of two levels.
        data: A pandas or Polars DataFrame, an Arrow table or a dict of arrays.
        caliper: The greatest distance within a pair, in standard deviations of the logit.
        order: Which treated row chooses first: `"largest"` propensity, `"random"`, or the first
            in the `"data"`.
        ratio: The number of controls for each treated row.
        seed: For `order="random"`.
        missing: `"raise"`, or `"drop"` to leave out incomplete rows with a warning.

    Returns:
        The matched sets. Their `.data` has every column of the matched rows, so a pickle of them
        does too.

    Examples:
        >>> import jaxcr
        >>> matches = jaxcr.match("sex == 'F' ~ age", jaxcr.datasets.mgus2(), caliper=0.2)
        >>> bool(matches.balance()["after"].abs().max() < 0.1)
        True
    """
    refuse_keywords(match, refused)
    check_choice("order", order, ("largest", "random", "data"))
    check_whole("ratio", ratio, 1)
    check_whole("seed", seed, 0)
    if caliper is not None and not (isinstance(caliper, int | float | np.number) and caliper > 0):
        raise ValueError(f"caliper must be a positive number, such as 0.2, not {caliper!r}.")
    frame = as_frame(data)
    model = fit_propensity(formula, frame, missing)
    model.require_treated("Matching")
    score = model.logits[1]
    width = None if caliper is None else float(caliper * score.std(ddof=1))

    treated, controls = np.flatnonzero(model.codes == 1), np.flatnonzero(model.codes == 0)
    if order == "largest":
        treated = treated[np.argsort(-score[treated], kind="stable")]
    elif order == "random":
        treated = np.random.default_rng(seed).permutation(treated)
    owner = greedy_nearest(
        score[treated], score[controls], ratio, np.inf if width is None else width
    )
    taken = owner >= 0
    if not taken.any():
        raise ValueError(
            f"No control lies within the caliper, {width:.3g} logits, of a treated row. Widen it."
        )
    matched, pair_of_control, sizes = np.unique(
        owner[taken], return_inverse=True, return_counts=True
    )
    pair, weight = np.full(len(score), -1), np.zeros(len(score))
    pair[treated[matched]], weight[treated[matched]] = np.arange(len(matched)), 1
    pair[controls[taken]], weight[controls[taken]] = pair_of_control, ratio / sizes[pair_of_control]

    if caliper is None and len(matched) < len(treated):
        warn(
            f"There are too few controls: {len(treated) - len(matched):,} treated rows are "
            "unmatched."
        )
    if sizes.min() < sizes.max():
        warn(
            "The treated have unequal numbers of controls. Pass the result's .weights as weights=."
        )
    if "pair" in frame:
        warn("The data already have a column 'pair'. In the matched data it is replaced.")
    rows = frame.iloc[model.rows.positions[pair >= 0]].assign(pair=pair[pair >= 0])
    return Matches(caliper_width=width, _data=rows, _model=model, _weight=weight)


@dataclass(frozen=True, eq=False, repr=False)
class Matches(Summarised):
    """Matched sets. `caliper_width` is the caliper in logits, or None."""

    caliper_width: float | None
    _data: pd.DataFrame
    _model: Propensity
    _weight: np.ndarray  # 0 for the unmatched

    @property
    def data(self) -> pd.DataFrame:
        """The matched rows, in the data's order and under its index, with a `pair` column."""
        return self._data.copy()

    @property
    def weights(self) -> pd.Series:
        """For `.data`: 1, but more for the controls of a set that found fewer than `ratio`."""
        return pd.Series(self._weight[self._weight > 0], self._data.index, name="weight")

    @property
    def propensity(self) -> pd.Series:
        """Of every row, matched or not."""
        return self._model.as_table()

    @property
    def unmatched(self) -> pd.Series:
        """How many rows of each treatment were left out."""
        left_out = np.bincount(self._model.codes[self._weight == 0], minlength=2)
        return pd.Series(left_out, pd.Index(self._model.levels, name="group"), name="unmatched")

    def balance(self) -> pd.DataFrame:
        """Standardized differences before and after matching.

        Each is a difference in means over the pooled standard deviation before matching. A factor
        with three levels or more has a row for each.

        Returns:
            `term, before, after`. Its `.plot()`
            is a Love plot.
        """
        return balance(self._model, self._weight)

    @property
    def _sources(self) -> dict[str, str]:
        return {"group": self._model.treatment}

    def _display(self) -> Display:
        model, table = self._model, self.unmatched.reset_index()
        table.insert(1, "matched", np.bincount(model.codes[self._weight > 0]))
        caliper = (
            "No caliper."
            if self.caliper_width is None
            else f"Caliper: {self.caliper_width:.4g} logits."
        )
        return Display(
            f"Matches on the propensity of {model.treatment} = {model.levels[1]}", table, (caliper,)
        )
