"""The treatment families by name."""

from calmsm.models import binomial, gaussian, multinomial, ordinal, sequential

FAMILIES = {
    "binomial": binomial.FAMILY,
    "sequential": sequential.FAMILY,
    "ordinal": ordinal.FAMILY,
    "multinomial": multinomial.FAMILY,
    "gaussian": gaussian.FAMILY,
}
