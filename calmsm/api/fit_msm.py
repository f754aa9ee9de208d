"""fit_msm: a marginal structural model under given weights."""

from typing import Any

from calmsm.analysis.inference import COV_TYPES
from calmsm.analysis.msm.fitting import fit_outcome
from calmsm.analysis.msm.outcome import compile_outcome
from calmsm.analysis.sample import Sample, sample_of_vector
from calmsm.api.msm_results import MSMResults
from calmsm.api.weighted_rows import WeightedRows, own_sample
from calmsm.api.weights import Weights
from calmsm.diagnostics.msm_warnings import check_outcome
from calmsm.errors import CalmsmError, ClusteringWarning, FormulaError
from calmsm.formula.design import only_argument
from calmsm.formula.terms import Formula, read_formula
from calmsm.messages import choose, warn
from calmsm.models.glm import GLM_LINKS

# With sandwich errors, R's quasi families are the same fits.
_R_FAMILIES = {"Gamma": "gamma", "quasibinomial": "binomial", "quasipoisson": "poisson"}


def fit_msm(
    formula: str,
    weights: Any = None,
    *,
    data: Any = None,
    id: Any = None,
    time: Any = None,
    family: str | None = None,
    link: str | None = None,
    cov_type: str | None = None,
    missing: str = "raise",
) -> MSMResults:
    """Fit a marginal structural model: a weighted GLM or Cox model, clustered by patient.

    A GLM solves ``sum(W * score) = 0`` over the follow-up rows, with an independence working
    correlation. A Cox model maximises the weighted partial likelihood, with Efron's ties.

    Parameters
    ----------
    formula : str
        Such as ``"cd4 ~ factor(visit) + cum(art, start=1)"``, with ``offset()`` and
        ``cluster()`` if needed. ``Surv(start, stop, event)`` or ``Surv(time, event)`` on the
        left gives a Cox model, which also takes ``strata()``.
    weights : Weights, str, array-like or None
        The result of `fit_weights`, which brings its data; or a column name or vector that
        goes with `data`. A Series is matched by its index. None gives an unweighted fit.
    data : pandas.DataFrame or polars.DataFrame, optional
        Needed unless `weights` is a `Weights`.
    id, time : str, optional
        The patient and visit columns of `data`. Without `id`, each row is a patient.
    family : {"gaussian", "binomial", "poisson", "gamma"}, default "gaussian"
    link : str, optional
        By default R's: identity, logit, log and inverse, in the order of the families.
    cov_type : {"cr3", "robust", "stacked"}, optional
        ``"cr3"``, the default, is a bias-corrected sandwich. ``"robust"`` is the sandwich of R's
        ``geeglm`` and ``coxph``, and the only one for a Cox model. ``"stacked"`` allows for the
        estimation of the weights. See also `MSMResults.bootstrap`.
    missing : {"raise", "drop"}
        What to do with rows whose outcome, or whose value in a weight vector, is missing.

    Returns
    -------
    MSMResults

    Examples
    --------
    >>> import calmsm
    >>> data, weights, fit = calmsm.datasets.example()
    >>> calmsm.fit_msm("y ~ cum(a0)", weights).params.index.tolist()
    ['Intercept', 'cum(a0)']

    With weights from elsewhere:

    >>> cohort = calmsm.datasets.simulate_hiv(300, seed=1).assign(w=1.0)
    >>> calmsm.fit_msm("Surv(start, stop, death) ~ art", "w", data=cohort, id="id").cov_type
    'robust'
    """
    parsed = read_formula(formula, "fit_msm", ("offset", "cluster", "strata"))
    family, link = _family(parsed, family, link)
    if family == "cox":
        allowed = ["robust"]
    else:
        allowed = [name for name in COV_TYPES if name != "stacked" or isinstance(weights, Weights)]
    if cov_type in list(COV_TYPES) and cov_type not in allowed:
        need = "a GLM" if family == "cox" else "the Weights from fit_weights, not a vector"
        raise CalmsmError(
            f"cov_type={cov_type!r} needs {need}. Choose from {', '.join(map(repr, allowed))}, "
            "or use bootstrap()."
        )
    cov_type = choose("cov_type", allowed[0] if cov_type is None else cov_type, allowed)
    drop = choose("missing", missing, ("raise", "drop")) == "drop"
    sample = _sample(parsed, weights, data, id, time, drop)
    outcome = compile_outcome(parsed, family, link, sample, drop)
    check_outcome(outcome)
    fitted = fit_outcome(outcome, outcome.sample)
    return MSMResults(fitted, fitted.sandwich(cov_type))


def _family(formula: Formula, family: Any, link: Any) -> tuple[str, str]:
    if formula.response is None:
        raise FormulaError("The MSM needs the outcome on its left side, as in 'y ~ cum(art)'.")
    if formula.response.is_call("Surv"):
        if family is not None or link is not None:
            raise CalmsmError("Surv() gives a Cox model, which takes no family or link.")
        return "cox", "log"
    for node in formula.parts[0].special("strata"):
        raise node.error("strata() needs a Cox model, with Surv() on the left. Use factor().")
    name = _R_FAMILIES.get(str(family), "gaussian" if family is None else family)
    links = GLM_LINKS[choose("family", name, GLM_LINKS)]
    return name, choose("link", links[0] if link is None else link, links)


def _sample(formula: Formula, weights: Any, data: Any, id: Any, time: Any, drop: bool) -> Sample:
    if isinstance(weights, WeightedRows):
        return own_sample(weights, data, id, time)
    if data is None:
        raise CalmsmError("Pass the Weights from fit_weights, or a vector or column with data=.")
    assert formula.response is not None
    clusters = [only_argument(node) for node in formula.parts[0].special("cluster")]
    has_intervals = formula.response.is_call("Surv") and len(formula.response.args) == 3
    if id is None and (has_intervals or time is not None) and clusters:
        id = clusters[0].value if clusters[0].kind == "name" else None
    elif id is None and has_intervals:
        warn(
            ClusteringWarning,
            "Each row of Surv(start, stop, event) counts as a patient. If patients have several "
            "rows, pass id= or add cluster(id), so that standard errors allow for it.",
        )
    return sample_of_vector(data, weights, id, time, drop, bool(clusters) or has_intervals)
