"""What a fitted MSM says of unmeasured confounding."""

from calmsm.api.coefficients import Coefficients


class Doubts(Coefficients):
    __slots__ = ()
