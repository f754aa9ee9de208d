"""What a fitted MSM says of unmeasured confounding."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.msm.sensitivity import (
    Sensitivity,
    confounded_treatment,
    estimate_sensitivity,
    read_strengths,
    sensitivity_table,
)
from calmsm.analysis.msm.treatment_residual import level_scores
from calmsm.analysis.weights.compiler import Analysis
from calmsm.analysis.weights.treatment import CompiledTreatment
from calmsm.api.coefficients import Coefficients
from calmsm.display.sensitivity_plot import sensitivity_lines
from calmsm.inference.intervals import Inference, check_alpha
from calmsm.inference.resampling import Resampled
from calmsm.reporting.effect_terms import effect_terms
from calmsm.reporting.evalues import choose_conversion, evalue_table, is_ratio
from calmsm.reporting.table_labels import RATIOS, describe_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Doubts(Coefficients):
    __slots__ = ("_sensitivities",)

    def __init__(
        self, fitted: EstimatedMSM, inference: Inference, resampled: Resampled | None = None
    ) -> None:
        super().__init__(fitted, inference, resampled)
        self._sensitivities: dict[str, Sensitivity] = {}

    def sensitivity(
        self, values: Any, *, treatment: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The coefficients, corrected for unmeasured confounding of each strength in `values`.

        Suppose that, among patients with the same measured history, those who got one unit more
        of treatment at a visit would have had outcomes ``bias`` higher under the same treatment
        (the confounding function of Robins, and of Brumback and others, 2004). The MSM is fitted
        again, with the same weights, to ``Y - bias * cumsum(A - E[A])``, where ``E[A]`` is the
        denominator's mean. It needs an identity link, and a treatment that is binary, ordered
        (labels count 0, 1, 2, ...) or continuous.

        Parameters
        ----------
        values : number or list of numbers
            The strengths, in the outcome's units.
        treatment : str, optional
            With several treatments, the column of the one that is confounded.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``bias, term, estimate, se, lower, upper``, and ``zero_at``: the strength at which the
            term's estimate reaches 0, or NaN if none moves it. Errors are of this fit's kind.
            After `bootstrap` or `jackknife`, the first call refits the same resamples, with
            their weights and their ``E[A]``.

        Examples
        --------
        >>> import calmsm, numpy as np
        >>> data, weights, fit = calmsm.datasets.example()
        >>> table = fit.sensitivity([0, 5, 10]).query("term == 'cum(a0)'")
        >>> bool(np.isclose(table["estimate"].iloc[0], fit.params["cum(a0)"]))
        True
        """
        analysis, chosen = self._confounded(treatment)
        strengths, alpha, name = read_strengths(values), check_alpha(alpha), chosen.node.text
        if name not in self._sensitivities:
            self._sensitivities[name] = estimate_sensitivity(
                self._fitted, chosen, self.cov_type, self._resampled
            )
        found, outcome = self._sensitivities[name], self._fitted.outcome
        table = self._labelled(
            sensitivity_table(self._fitted, found, strengths, alpha), False, alpha
        )
        table.attrs["errors"] = describe_errors(outcome, self.cov_type, found.resampled)
        table.attrs["bias"] = (
            f"how much higher {outcome.response.name} would have been anyway, in those with one "
            f"unit more of {name} at a visit{_scoring(analysis, chosen)}"
        )
        return table

    def plot_sensitivity(
        self,
        values: Any,
        ax: "Axes | None" = None,
        *,
        terms: str | Sequence[str] | None = None,
        treatment: str | None = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """Draw `sensitivity`: each effect with its interval, against the strength of confounding.

        `terms` names the coefficients to draw; by default, those that hold a treatment. The
        legend gives the strength at which each reaches 0.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.plot_sensitivity(range(0, 31, 5)).get_ylabel()
        'Corrected mean difference for y'
        """
        (analysis, chosen), outcome = self._confounded(treatment), self._fitted.outcome
        shown = effect_terms(outcome, analysis, terms)
        table = self.sensitivity(values, treatment=treatment, alpha=alpha)
        strength = (
            f"Unmeasured confounding: difference in {outcome.response.name} for one unit more of "
            f"{chosen.node.text}"
        )
        what = f"Corrected {table.attrs['quantity']}"
        return sensitivity_lines(table[table["term"].isin(shown)], strength, what, ax)

    def _confounded(self, treatment: str | None) -> tuple[Analysis, CompiledTreatment]:
        outcome = self._fitted.outcome
        return confounded_treatment(
            self._fitted, treatment, (outcome.family, outcome.link) in RATIOS
        )

    def evalue(self, *, rare: bool | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """How strong an unmeasured confounder must be to explain each ratio away.

        The E-value of a risk ratio above 1 is ``RR + sqrt(RR * (RR - 1))``; one below 1 is
        inverted first (VanderWeele and Ding, 2017). A confounder needs risk ratios at least that
        large with treatment and with the outcome. For a common outcome, an odds ratio is first
        converted by ``sqrt(OR)``, and a hazard ratio by
        ``(1 - 0.5**sqrt(HR)) / (1 - 0.5**sqrt(1 / HR))``.

        Parameters
        ----------
        rare : bool, optional
            Whether an odds or hazard ratio may stand for the risk ratio. By default it may if
            the weighted risk by the end of follow-up is under 15%.
        alpha : float, default 0.05
            One less the level of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row per coefficient but the intercept: ``term``; the ratio's ``estimate, lower,
            upper``; the ``risk_ratio`` that stands for it; its ``evalue``; ``evalue_limit``, for
            the limit nearer to 1 (1 if the interval holds 1); and the ``conversion`` that was
            used, which ``attrs["conversion"]`` explains. Only a treatment's rows are effects.

        Examples
        --------
        >>> import calmsm
        >>> cohort = calmsm.datasets.simulate_hiv(300, seed=1)
        >>> fit = calmsm.fit_msm("Surv(start, stop, death) ~ art", data=cohort, id="id")
        >>> fit.evalue(rare=False)["conversion"].tolist()
        ['common hazard']
        """
        outcome = self._fitted.outcome
        conversion, ratios = choose_conversion(outcome, rare), self.tidy(True, alpha=alpha)
        table = evalue_table(ratios[is_ratio(outcome)], conversion.formula)
        table.attrs = {**ratios.attrs, "conversion": conversion.description}
        return table


def _scoring(analysis: Analysis, treatment: CompiledTreatment) -> str:
    scores, levels = level_scores(analysis, treatment), treatment.response.levels
    if scores is None or list(levels) == [f"{score:g}" for score in scores]:
        return ""
    return f" ({', '.join(f'{level} counts {score:g}' for level, score in zip(levels, scores))})"
