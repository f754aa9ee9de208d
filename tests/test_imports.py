"""No file is in an import cycle, even through an import in a function or for type checking."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import calmsm


def module_name(path, root):
    return ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")


def imported(path, root, modules):
    """The modules of the package that a file names in its import statements."""
    statements = ast.parse(path.read_text(encoding="utf-8"))
    # The top file lists the names that it loads on first use under TYPE_CHECKING.
    nodes = statements.body if path == root / "__init__.py" else ast.walk(statements)
    found = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import."
            names = {f"{node.module}.{alias.name}" for alias in node.names}
            found.update(name if name in modules else node.module for name in names)
    return found.intersection(modules)


def cycle_in(root):
    """Modules of which each imports the next, back to the first; or none."""
    modules = {module_name(path, root): path for path in sorted(root.rglob("*.py"))}
    graph = {name: imported(path, root, modules) for name, path in modules.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def test_no_file_is_in_an_import_cycle():
    assert " -> ".join(cycle_in(Path(calmsm.__file__).parent)) == ""


@pytest.mark.parametrize(
    "back",
    [
        "import toy.a",
        "from toy import a",
        "def f():\n    from toy.a import x",
        "if TYPE_CHECKING:\n    from toy.a import x",
    ],
)
def test_a_cycle_is_found_however_it_is_written(tmp_path, back):
    root = tmp_path / "toy"
    root.mkdir()
    (root / "a.py").write_text("from toy.b import y")
    (root / "b.py").write_text(back)
    assert set(cycle_in(root)) == {"toy.a", "toy.b"}
