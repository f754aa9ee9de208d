"""Reading the advice that a slip draws."""

import re

import pytest

from calmsm import CalmsmError, CalmsmWarning


def advised(words, slip, *args, **keywords):
    """What the groups of `words` capture in the error or warning that the call draws."""
    # In these tests a warning is raised as an error.
    with pytest.raises((CalmsmError, CalmsmWarning), match=words) as caught:
        slip(*args, **keywords)
    return re.search(words, str(caught.value)).groups()
