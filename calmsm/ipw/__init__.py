"""The functions of R's ipw package (van der Wal and Geskus), on calmsm's models and checks."""

from calmsm.ipw.api import ipwpoint, ipwtm, tstartfun
from calmsm.ipw.plot import ipwplot
from calmsm.ipw.results import IPWResults

__all__ = ["IPWResults", "ipwplot", "ipwpoint", "ipwtm", "tstartfun"]
