"""MSMResults: what fit_msm returns."""

from dataclasses import replace
from typing import Any

import pandas as pd

from calmsm.analysis.inference import Inference
from calmsm.analysis.msm.compare import Comparison, compare_weightings, comparison_table
from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.resampling import Plan, Resampled, resample
from calmsm.analysis.trial.sample import TrialSample
from calmsm.api import hypotheses
from calmsm.api.predictions import Predictions
from calmsm.api.weights import Weights
from calmsm.diagnostics.msm_summary import shown_coefficients, summarise_msm
from calmsm.diagnostics.trial_balance import trial_balance
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError


class MSMResults(Predictions):
    """A fitted marginal structural model. Made by `fit_msm`; read-only.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> fit
    <MSMResults: y ~ cum(a0); cr3 standard errors>
    """

    __slots__ = ("_comparison",)

    def __init__(
        self, fitted: EstimatedMSM, inference: Inference, resampled: Resampled | None = None
    ) -> None:
        super().__init__(fitted, inference, resampled)
        self._comparison: Comparison | None = None

    def __repr__(self) -> str:
        return f"<MSMResults: {self._fitted.outcome.formula.text}; {self.cov_type} standard errors>"

    def summary(self, exponentiate: bool = False, *, alpha: float = 0.05) -> Summary:
        """The coefficients, the kind of standard error, and notes on how to read them.

        `exponentiate` shows odds, risk, rate or hazard ratios; errors stay on the log scale.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.summary()
        Marginal structural model...
        """
        fits = [self, *filter(None, [self.competing])]
        tables = [fit._labelled(fit._table(alpha), exponentiate, alpha) for fit in fits]
        shown = [
            shown_coefficients(table, fit._fitted.outcome, fit._inference, exponentiate, alpha)
            for fit, table in zip(fits, tables)
        ]
        labels = tables[0].attrs
        return Summary(*summarise_msm(self._fitted.outcome, shown, labels, self._resampled))

    def t_test(self, hypothesis: Any) -> hypotheses.ContrastResults:
        """Estimate and test linear combinations of the coefficients, one at a time.

        `hypothesis` is text such as ``"a - b = 0"``, with commas between several; or a matrix
        ``R``; or the pair ``(R, q)`` of ``R @ params = q``.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.t_test("3 * cum(a0) = 0").effect.shape
        (1,)
        """
        return hypotheses.ContrastResults(self._fitted, self._inference, hypothesis, self._errors)

    def wald_test(self, hypothesis: Any) -> Any:
        """Test hypotheses jointly, written as for `t_test`.

        Returns statsmodels' result, with the chi-squared ``statistic`` and its ``pvalue``. After
        `jackknife` it is an F test: that statistic over the number of hypotheses.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> bool(fit.wald_test("Intercept = 0, cum(a0) = 0").pvalue < 0.001)
        True
        """
        return hypotheses.wald_test(self._fitted, self._inference, hypothesis)

    def balance(
        self, by_visit: bool = False, *, terms: str | None = None, process: str | None = None
    ) -> pd.DataFrame:
        """The `Weights.balance` table of this model's weights.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.balance().equals(weights.balance())
        True
        """
        sample = self._fitted.sample
        if isinstance(sample, TrialSample) and sample.found is not None:
            return trial_balance(sample.trial, sample.found, by_visit, terms, process)
        if sample.analysis is None or sample.estimate is None:
            raise CalmsmError(
                "A weight vector has no models to check. Pass it to fit_weights as initial=, with "
                "calibrate=False, and use balance() there."
            )
        weights = Weights(sample.analysis, sample.estimate)
        return weights.balance(by_visit, terms=terms, process=process)

    def compare(self, exponentiate: bool = False, *, alpha: float = 0.05) -> pd.DataFrame:
        """This MSM with no weights, then with maximum-likelihood and calibrated weights.

        Returns
        -------
        pandas.DataFrame
            ``adjustment, weights, term, estimate, se, lower, upper``, for treatment only and for
            treatment and dropout. Errors are of this fit's kind; after `bootstrap` or
            `jackknife`, the first call refits the same resamples under each of the other weights.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.compare()["adjustment"].unique().tolist()
        ['none', 'treatment', 'treatment and dropout']
        """
        if self._comparison is None:
            self._comparison = compare_weightings(self._fitted, self._inference, self._resampled)
        table = comparison_table(self._fitted, self._comparison, alpha)
        return self._labelled(table, exponentiate, alpha)

    def bootstrap(
        self,
        replicates: int = 2500,
        *,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> "MSMResults":
        """Resample patients, and refit every weight model, the calibration and the MSM.

        With ``cluster()`` in the formula, whole clusters are resampled.

        Parameters
        ----------
        replicates : int, default 2500
        seed : int or numpy.random.Generator, optional
            A seed gives the same replicates whatever the number of workers.
        n_jobs : int, optional
            Workers, or -1 for all cores. By default one, or what ``joblib.parallel_config`` sets.
        progress : bool, default True

        Returns
        -------
        MSMResults
            New results, with bootstrap standard errors and percentile intervals. A bare weight
            vector, or ``initial=``, is held fixed. More than 5% of failures give a warning.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.bootstrap(50, seed=1, progress=False).cov_type
        'bootstrap'
        """
        return self._resample(Plan.bootstrap(replicates, seed, n_jobs, progress))

    def jackknife(
        self,
        groups: int = 100,
        *,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> "MSMResults":
        """Deal the patients into groups, and refit everything without each group in turn.

        With G groups the variance is ``(G - 1) / G * sum((theta_g - mean(theta))**2)``, and
        intervals use the t distribution on G - 1 degrees of freedom. With ``cluster()`` in the
        formula, whole clusters are dealt.

        Parameters
        ----------
        groups : int, default 100
            With fewer patients than this, each is a group.
        seed, n_jobs, progress
            As in `bootstrap`. The seed sets the groups.

        Returns
        -------
        MSMResults
            New results. A replicate that fails is an error, as leaving it out would bias the
            variance; ``penalty="auto"`` in `fit_weights` gives every replicate a calibration.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.jackknife(20, seed=1, progress=False).cov_type
        'jackknife'
        """
        return self._resample(Plan.jackknife(groups, seed, n_jobs, progress))

    def _resample(self, plan: Plan) -> "MSMResults":
        result = resample(self._fitted.pipeline(), plan)
        return MSMResults(self._fitted, result.inference(result.values[0]), result)

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The coefficients of each replicate that succeeded; None before any resampling.

        Those of a jackknife each leave one group out, so their plain SD is no standard error.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.bootstrap(20, seed=1, progress=False).replicates.shape
        (20, 2)
        """
        if self._resampled is None:
            return None
        values = self._resampled.values[0] @ self._transform.T
        return pd.DataFrame(
            values, pd.Index(self._resampled.numbers, name="replicate"), self._labels
        )

    @property
    def failures(self) -> int | None:
        """How many replicates failed (`summary` says why); None before any resampling.

        Examples
        --------
        >>> import calmsm
        >>> data, weights, fit = calmsm.datasets.example()
        >>> fit.bootstrap(20, seed=1, progress=False).failures
        0
        """
        return None if self._resampled is None else self._resampled.failures

    @property
    def competing(self) -> "MSMResults | None":
        """The model of the competing event, whose regimes give its cumulative incidence.

        None unless `fit_msm` was given ``competing=``. Its errors are of this fit's kind.

        Examples
        --------
        >>> import calmsm
        >>> cohort = calmsm.datasets.simulate_hiv(300, seed=1)
        >>> fit = calmsm.fit_msm(
        ...     "Surv(start, stop, death) ~ art", data=cohort, id="id", competing="dropout"
        ... )
        >>> fit.competing.params.index.tolist()
        ['art']
        """
        if self._fitted.competing is None:
            return None
        fitted = self._fitted.swapped()
        if (old := self._resampled) is None:
            return MSMResults(fitted, fitted.sandwich(self.cov_type))
        resampled = replace(old, values=(*old.values[2:], *old.values[:2]))
        return MSMResults(fitted, resampled.inference(resampled.values[0]), resampled)
