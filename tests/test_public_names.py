"""The names that type checkers see are those that the package gives."""

import ast
from pathlib import Path

import calmsm


def test_each_lazy_name_is_imported_for_type_checkers_from_its_own_home():
    tree = ast.parse(Path(calmsm.__file__).read_text())
    typed = next(node for node in tree.body if isinstance(node, ast.If)).body
    homes = {alias.asname: node.module for node in typed for alias in node.names}
    errors = {name for name in vars(calmsm.errors) if not name.startswith("_")}
    assert set(calmsm.__all__) == set(homes) | errors
    for name in set(homes) - {"datasets", "ipw"}:
        assert getattr(calmsm, name).__module__ == homes[name]
