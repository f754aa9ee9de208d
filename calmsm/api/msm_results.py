"""MSMResults: what fit_msm returns."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from calmsm.analysis.msm.fitting import EstimatedMSM
from calmsm.analysis.msm.quantity import QuantityName
from calmsm.api import hypotheses
from calmsm.api.comparisons import Comparisons
from calmsm.api.kept_warnings import keeps_warnings
from calmsm.api.msm_report import msm_sections
from calmsm.api.report_sections import checked_path, fitted_weights, write_report
from calmsm.display.summary import Summary
from calmsm.errors import CalmsmError, CalmsmWarning
from calmsm.inference.contrasts import ContrastKind
from calmsm.inference.intervals import Inference
from calmsm.inference.resampling import Plan, Resampled, resample
from calmsm.messages import check_flag, keeping_warnings
from calmsm.reporting.msm_summary import shown_coefficients, summarise_msm


class MSMResults(Comparisons):
    """A fitted marginal structural model. Made by `fit_msm`; read-only.

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> fit
    <MSMResults: y ~ cum(a0); cr3 standard errors>
    """

    __slots__ = ("_warnings",)

    def __init__(
        self, fitted: EstimatedMSM, inference: Inference, resampled: Resampled | None = None
    ) -> None:
        super().__init__(fitted, inference, resampled)
        self._comparison = None
        self._warnings: tuple[CalmsmWarning, ...] = ()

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
        weights: Any = fitted_weights(self._fitted.study)
        if weights is None:
            raise CalmsmError(
                "A weight vector has no models to check. Pass it to fit_weights as initial=, with "
                "calibrate=False, and use balance() there."
            )
        table: pd.DataFrame = weights.balance(by_visit, terms=terms, process=process)
        return table

    def report(
        self,
        path: str | PathLike[str],
        *,
        title: str = "Marginal structural model",
        exponentiate: bool = False,
        compare: bool = False,
        regimes: Mapping[str, Mapping[str, Any]] | None = None,
        reference: str | None = None,
        contrast: ContrastKind | None = None,
        quantity: QuantityName | None = None,
        times: Any = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
    ) -> Path:
        """Write the whole analysis as one HTML file, for a paper's supplement.

        It has a methods paragraph, the flow of patients, the weight models, the weights, balance,
        the estimates, the warnings raised and the versions used. It lists no patient's rows, and
        the ids that warnings name are taken out.

        Parameters
        ----------
        path : str or path
            The file to write, or to replace.
        title : str, optional
        exponentiate : bool, default False
            As in `summary`.
        compare : bool, default False
            Add the wide form of `compare`, and its plot.
        regimes, reference, contrast, quantity, times : optional
            Add the tables and plots of `predict_regimes`.
        labels : dict, optional
            Your own words for terms or columns, in the balance and the comparison.
        alpha : float, default 0.05

        Returns
        -------
        pathlib.Path

        Examples
        --------
        >>> import calmsm, tempfile
        >>> fit = calmsm.fit_msm("y ~ a", data={"y": [1, 2, 4, 6], "a": [0, 0, 1, 1]})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.report(f"{folder}/supplement.html").name
        'supplement.html'
        """
        file, compare = checked_path(path), check_flag("compare", compare)
        options = {
            "reference": reference,
            "contrast": contrast,
            "quantity": quantity,
            "times": times,
        }
        with keeping_warnings() as heard:
            sections = msm_sections(self, regimes, options, exponentiate, compare, labels, alpha)
        return write_report(file, title, self._fitted.study, sections, [*self._warnings, *heard])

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

    @keeps_warnings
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
        return self._swapped()

    @keeps_warnings
    def _swapped(self) -> "MSMResults":
        fitted = self._fitted.swapped()
        if (old := self._resampled) is None:
            return MSMResults(fitted, fitted.sandwich(self.cov_type))
        resampled = replace(old, values=(*old.values[2:], *old.values[:2]))
        return MSMResults(fitted, resampled.inference(resampled.values[0]), resampled)
