"""The errors and the warning that calmsm raises."""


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
    calmsm.errors.CalmsmWarning: In a formula, age^2 means age...
    """
