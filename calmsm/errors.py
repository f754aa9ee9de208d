"""The errors and warnings that calmsm raises."""


class CalmsmError(ValueError):
    """Base of every calmsm error; raised itself for an invalid argument.

    Examples
    --------
    >>> import calmsm
    >>> data = calmsm.datasets.simulate_paper(100, seed=1)
    >>> calmsm.fit_weights(data, denominator="a0 ~ x1", exits="keep")
    Traceback (most recent call last):
    calmsm.errors.CalmsmError: exits='keep' is not valid. Choose from 'carry', 'drop'.
    """


class FormulaError(CalmsmError):
    """A formula cannot be read or evaluated. The message points at the place.

    Examples
    --------
    >>> import calmsm, pandas as pd
    >>> calmsm.design_matrix("~ log(agee)", pd.DataFrame({"age": [30, 40]}))
    Traceback (most recent call last):
    calmsm.errors.FormulaError: There is no column 'agee'. Did you mean 'age'?
        ~ log(agee)
              ^^^^
    """


class DataError(CalmsmError):
    """The data cannot be used as they stand. The message names column, patients and remedy.

    Examples
    --------
    >>> import calmsm, pandas as pd
    >>> calmsm.design_matrix("~ sex", pd.DataFrame({"sex": ["male", "Male", "female"]}))
    Traceback (most recent call last):
    calmsm.errors.DataError: Column 'sex' has labels that differ only by case or spaces...
    """


class ConvergenceError(CalmsmError):
    """A model has no finite estimate, or did not reach it. The message names model and term.

    Examples
    --------
    >>> import calmsm, pandas as pd
    >>> data = pd.DataFrame({"a": [0, 0, 1, 1], "x": [1, 2, 3, 4]})
    >>> calmsm.fit_weights(data, denominator="a ~ x")
    Traceback (most recent call last):
    calmsm.errors.ConvergenceError: Separation in the denominator model: 'x' ...
    """


class CalibrationError(CalmsmError):
    """No positive weights meet all the restrictions. The message names those in conflict.

    Examples
    --------
    >>> import calmsm, pandas as pd
    >>> data = pd.DataFrame({"a": [0, 0, 1, 1], "x": [1, 2, 3, 4]})
    >>> calmsm.fit_weights(data, denominator="a ~ 1", treatment_balance="~ x")
    Traceback (most recent call last):
    calmsm.errors.CalibrationError: No positive weights meet these restrictions together...
    """


class CalmsmWarning(UserWarning):
    """The result was computed, but the analysis shows a known hazard.

    Examples
    --------
    To stop at the first one:

    >>> import calmsm, pandas as pd
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", calmsm.CalmsmWarning)
    ...     calmsm.design_matrix("~ age^2", pd.DataFrame({"age": [30, 40]}))
    Traceback (most recent call last):
    calmsm.errors.FormulaWarning: In a formula, age^2 means age...
    """


class AdjustmentWarning(CalmsmWarning):
    """A covariate is in, or missing from, a numerator or the MSM in a way that leaves bias."""


class AlignmentWarning(CalmsmWarning):
    """A vector was matched to the data by an index that may no longer mean the same rows."""


class AssignmentWarning(CalmsmWarning):
    """The treatment's course in the data is not the one that its model assumes."""


class ClusteringWarning(CalmsmWarning):
    """Rows that seem to share a patient count as independent."""


class CodingWarning(CalmsmWarning):
    """A column's values may not mean what they were read as."""


class CompetingEventWarning(CalmsmWarning):
    """Another event ends follow-up, which changes what the estimate describes."""


class ExtrapolationWarning(CalmsmWarning):
    """A value or a time lies beyond those in the data."""


class ExtremeWeightsWarning(CalmsmWarning):
    """A few patients carry most of the weight."""


class FormulaWarning(CalmsmWarning):
    """A formula has R's meaning, which is seldom the one intended."""


class LearnerWarning(CalmsmWarning):
    """A learner's probabilities do not match the rates that were observed."""


class NoEstimateWarning(CalmsmWarning):
    """Some replicates, or some rows of a table, have no estimate."""


class PortingWarning(CalmsmWarning):
    """R would give another number for the same call."""


class PositivityWarning(CalmsmWarning):
    """Some patients had a probability near zero of a treatment, or of staying uncensored."""


class QuantityWarning(CalmsmWarning):
    """The quantity that was estimated may not be the one that was wanted."""


class UnusedArgumentWarning(CalmsmWarning):
    """An argument has no effect on this kind of model."""


class VisitWarning(CalmsmWarning):
    """The rows may not be the scheduled visits that they were taken for."""
