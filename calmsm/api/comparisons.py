"""A fitted MSM beside the same model under other weights."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal, overload

import pandas as pd

from calmsm.analysis.msm.compare import Comparison, compare_weightings, comparison_table
from calmsm.api.predictions import Predictions
from calmsm.display.forest import forest
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError
from calmsm.messages import check_flag
from calmsm.reporting.comparison import chosen_terms, methods_of, of_terms, wide_comparison
from calmsm.reporting.term_labels import readable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Terms = str | Sequence[str] | None
Labels = Mapping[str, str] | None


class Comparisons(Predictions):
    __slots__ = ("_comparison",)
    _comparison: Comparison | None

    @overload
    def compare(
        self,
        exponentiate: bool = ...,
        *,
        alpha: float = ...,
        wide: Literal[False] = ...,
        terms: Terms = ...,
    ) -> pd.DataFrame: ...

    @overload
    def compare(
        self,
        exponentiate: bool = ...,
        *,
        alpha: float = ...,
        wide: Literal[True],
        terms: Terms = ...,
        labels: Labels = ...,
    ) -> Summary: ...

    def compare(
        self,
        exponentiate: bool = False,
        *,
        alpha: float = 0.05,
        wide: bool = False,
        terms: Terms = None,
        labels: Labels = None,
    ) -> pd.DataFrame | Summary:
        """This MSM with no weights, then with maximum-likelihood and calibrated weights.

        Errors are of this fit's kind. After `bootstrap` or `jackknife`, the first call refits the
        same resamples under each of the other weights.

        Parameters
        ----------
        exponentiate : bool, default False
        alpha : float, default 0.05
        wide : bool, default False
            A table for a paper: a row for each kind of weights, and a column for each term.
        terms : str or list of str, optional
            The coefficients to show, as `params` names them. By default all; in the wide form,
            those that involve the treatment, or under a weight vector all but the intercept.
        labels : dict, optional
            For the wide form, your own words for terms or columns.

        Returns
        -------
        pandas.DataFrame or Summary
            ``adjustment, weights, term, estimate, se, lower, upper``, for treatment only and for
            treatment and dropout. The wide form is a `Summary`, for text, HTML or LaTeX.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.compare()["adjustment"].unique().tolist()
        ['none', 'treatment', 'treatment and dropout']
        >>> fit.compare(wide=True)
        The MSM under each kind of weights...
        """
        outcome = self._fitted.outcome
        if check_flag("wide", wide):
            table, names = self._compared(exponentiate, alpha, terms, labels)
            return Summary(*wide_comparison(table, names, outcome, exponentiate, alpha))
        if labels is not None:
            raise CalmsmError("labels has no effect without wide=True.")
        chosen = None if terms is None else chosen_terms(outcome, terms)
        if self._comparison is None:
            self._comparison = compare_weightings(self._fitted, self._inference, self._resampled)
        table = comparison_table(self._fitted, self._comparison, alpha)
        return self._labelled(of_terms(table, chosen) if chosen else table, exponentiate, alpha)

    def plot_compare(
        self,
        ax: "Axes | None" = None,
        *,
        exponentiate: bool = False,
        terms: Terms = None,
        labels: Labels = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """A forest plot of ``compare(wide=True)``, whose options it takes.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.plot_compare().get_xlabel()
        'Mean difference for y, with 95% intervals'
        """
        table, names = self._compared(exponentiate, alpha, terms, labels)
        quantity = table.attrs["quantity"]
        what = f"{quantity[0].upper()}{quantity[1:]}, with {100 * (1 - alpha):g}% intervals"
        return forest(table.assign(method=methods_of(table)), names, what, exponentiate, ax)

    def _compared(
        self, exponentiate: bool, alpha: float, terms: Terms, labels: Labels
    ) -> tuple[pd.DataFrame, list[str]]:
        """The rows of the chosen terms, and those terms in words."""
        chosen = chosen_terms(self._fitted.outcome, terms)
        names = readable(chosen, labels, self._fitted.study.table.names)
        return self.compare(exponentiate, alpha=alpha, terms=chosen), names
