"""Module paths under which result classes were released, kept so that imports of them work."""

import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_CLASSES = {
    "calmsm.diagnostics.summary": "Summary",
    "calmsm.msm.hypotheses": "ContrastResults",
    "calmsm.weighting.fitted": "FittedModel",
    "calmsm.weighting.views": "LabelledRestrictions",
}
_PACKAGES = ("calmsm.diagnostics", "calmsm.msm", "calmsm.weighting")


class _FormerPaths(MetaPathFinder, Loader):
    """Real modules at these paths would have to import against the order of the packages."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        is_former = name in _CLASSES or name in _PACKAGES
        return ModuleSpec(name, self, is_package=name in _PACKAGES) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        if name := _CLASSES.get(module.__name__):
            setattr(module, name, getattr(sys.modules["calmsm"], name))


def keep_former_paths() -> None:
    sys.meta_path.append(_FormerPaths())
