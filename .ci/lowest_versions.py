"""Print pip constraints that hold each dependency at the lowest version in pyproject.toml."""

import sys
from itertools import chain
from pathlib import Path

import tomli
from packaging.requirements import Requirement

project = tomli.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
required = project["dependencies"]
for text in chain(required, *project["optional-dependencies"].values()):
    requirement = Requirement(text)
    floors = [each.version for each in requirement.specifier if each.operator == ">="]
    if floors:
        print(f"{requirement.name}=={floors[0]}")
    elif text in required:
        sys.exit(f"Give {requirement.name} a lowest version in pyproject.toml, with >=.")
