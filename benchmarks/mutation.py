"""Make small wrong edits at random, and count how many of them the tests notice.

    python benchmarks/mutation.py trace trace.json    # which tests run each line
    python benchmarks/mutation.py run trace.json      # try a sample of edits
    python benchmarks/mutation.py run trace.json --only 17 203 --tests tests/display

Run it from the root of the repository, on Linux. No file is edited: the tests are collected once,
and each edit replaces a function's code in a forked process. That process runs only the tests
that reach the line, quickest first, until one fails or the time is up.
"""

import argparse
import ast
import contextlib
import copy
import gc
import importlib
import json
import os
import random
import resource
import signal
import sys
import time
import types
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path

import coverage
import pytest
from _pytest.runner import runtestprotocol

PACKAGES = ["engine", "models", "inference", "analysis", "checks", "display", "reporting"]
# Other processes would run the code as it is on disk.
OPTIONS = ["-q", "-k", "not (dask or worker or interrupt or n_jobs or parallel)"]
LIBRARIES = {"calmsm", "formulaic", "matplotlib", "numpy", "pandas", "patsy", "scipy", "sklearn"}
LIBRARIES |= {"statsmodels"}
STYLE = {"alpha", "figsize", "fontsize", "linewidth", "markersize", "zorder"}
CAUGHT = 3
MOST_BYTES = 6 * 2**30


def both_ways(*pairs):
    return dict(pairs) | {second: first for first, second in pairs}


NAMES = both_ways(("min", "max"), ("minimum", "maximum"), ("any", "all"), ("argmin", "argmax"))
SWAPS = both_ways(
    (ast.Add, ast.Sub),
    (ast.Mult, ast.Div),
    (ast.BitAnd, ast.BitOr),
    (ast.And, ast.Or),
    (ast.Lt, ast.LtE),
    (ast.Gt, ast.GtE),
    (ast.Eq, ast.NotEq),
    (ast.Is, ast.IsNot),
    (ast.In, ast.NotIn),
) | {ast.Pow: ast.Mult, ast.FloorDiv: ast.Mult}


class Tracer:
    """Records the lines and the processor time of each test and of each shared fixture."""

    def __init__(self):
        self.coverage = coverage.Coverage(data_file=None, source=["calmsm"], config_file=False)
        self.seconds = Counter()
        self.running = [""]
        self.since = time.process_time()
        self.parts = {}

    def switch(self, running):
        now = time.process_time()
        self.seconds[self.running[-1]] += now - self.since
        self.running, self.since = running, now
        self.coverage.switch_context(running[-1])

    @contextlib.contextmanager
    def within(self, name):
        self.switch([*self.running, name])
        try:
            yield
        finally:
            self.switch(self.running[:-1])

    @pytest.hookimpl(wrapper=True)
    def pytest_runtestloop(self):
        with self.coverage.collect():
            return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        with self.within(item.nodeid):
            result = yield
        owners = [node.nodeid for node in item.listchain()[:-1]]
        shared = [f"{owner}:{name}" for owner in [*owners, ""] for name in item.fixturenames]
        self.parts[item.nodeid] = [item.nodeid, *set(shared) & set(self.seconds)]
        return result

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef):
        if fixturedef.scope == "function":
            return (yield)
        with self.within(f"{fixturedef.baseid}:{fixturedef.argname}"):
            return (yield)

    def record(self):
        data = self.coverage.get_data()
        lines = {os.path.relpath(f): data.contexts_by_lineno(f) for f in data.measured_files()}
        modules = list(sys.modules)
        return {"seconds": self.seconds, "parts": self.parts, "lines": lines, "modules": modules}


def code_within(node):
    """The node and all beneath it but annotations, messages and layout settings."""
    is_call = isinstance(node, ast.Call)
    name = ast.unparse(node.func).rpartition(".")[2] if is_call else ""
    if isinstance(node, ast.Raise | ast.Assert | ast.JoinedStr) or name == "warn":
        return
    if isinstance(node, ast.keyword) and node.arg in STYLE:
        return
    yield node
    for child in ast.iter_child_nodes(node):
        if child is not getattr(node, "annotation", getattr(node, "returns", None)):
            yield from code_within(child)


def changed(node, **fields):
    node = copy.copy(node)
    vars(node).update(fields)
    return node


def is_text(node):
    return isinstance(node, ast.JoinedStr) or isinstance(getattr(node, "value", None), str)


def wrong_versions(node):
    match node:
        case ast.BinOp() if is_text(node.left) or is_text(node.right):
            pass
        case ast.BinOp() if type(node.op) in SWAPS:
            yield from (changed(node, op=SWAPS[type(node.op)]()), node.left)
        case ast.AugAssign() if type(node.op) in SWAPS:
            yield from (changed(node, op=SWAPS[type(node.op)]()), ast.Pass())
        case ast.BoolOp():
            yield changed(node, op=SWAPS[type(node.op)]())
            yield ast.BoolOp(node.op, node.values[:-1]) if node.values[2:] else node.values[0]
        case ast.Compare() if type(node.ops[0]) in SWAPS:
            yield changed(node, ops=[SWAPS[type(node.ops[0])](), *node.ops[1:]])
        case ast.UnaryOp():
            yield node.operand
        case ast.Constant(value=bool()):
            yield ast.Constant(not node.value)
        case ast.Constant(value=int() | float()):
            yield ast.Constant(node.value * 2 if node.value % 1 else node.value + 1)
        case ast.Name() if node.id in NAMES and isinstance(node.ctx, ast.Load):
            yield changed(node, id=NAMES[node.id])
        case ast.Attribute() if node.attr in NAMES:
            yield changed(node, attr=NAMES[node.attr])
        case ast.Expr(value=ast.Call()) | ast.Assign(targets=[ast.Subscript()]):
            yield ast.Pass()


def functions(tree):
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            yield from functions(node)
        elif isinstance(node, ast.FunctionDef):
            yield node


def sample(size, seed):
    """Drawn evenly from every edit that can be made inside the packages' functions."""
    every = [
        Mutant(str(path), node, wrong)
        for package in PACKAGES
        for path in sorted(Path("calmsm", package).rglob("*.py"))
        for function in functions(ast.parse(path.read_text()))
        for statement in function.body
        for node in code_within(statement)
        for wrong in wrong_versions(node)
    ]
    print(f"{size} of {len(every)} possible edits")
    return random.Random(seed).sample(every, size)


def place(node):
    return type(node), node.lineno, node.col_offset, node.end_lineno, node.end_col_offset


@dataclass
class Mutant(ast.NodeTransformer):
    path: str
    node: ast.AST
    wrong: ast.AST

    def __str__(self):
        old, new = (ast.unparse(node)[:110] for node in (self.node, self.wrong))
        return f"{self.path}:{self.node.lineno}  {old}  ->  {new}"

    def visit(self, node):
        if hasattr(node, "lineno") and place(node) == place(self.node):
            return ast.copy_location(self.wrong, node)
        return self.generic_visit(node)

    def apply(self, live):
        """`live` has the imported functions, by file, name and first line."""
        path = os.path.abspath(self.path)
        tree = ast.fix_missing_locations(self.visit(ast.parse(Path(path).read_text())))
        codes = [compile(tree, path, "exec")]
        for code in codes:
            codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
            for function in live[path, code.co_name, code.co_firstlineno]:
                function.__code__ = code


class Runner:
    """Takes the place of pytest's loop over the tests."""

    def __init__(self, trace, mutants, cap):
        self.trace, self.mutants, self.cap = trace, mutants, cap
        self.killers = defaultdict(set)
        self.live = defaultdict(list)
        self.outcomes = Counter()

    def warm_up(self):
        for name in self.trace["modules"]:
            if name.partition(".")[0] in LIBRARIES:
                with contextlib.suppress(ImportError):
                    importlib.import_module(name)
        for function in gc.get_objects():
            if type(function) is types.FunctionType and function.__name__ != "<lambda>":
                code = function.__code__
                self.live[code.co_filename, code.co_name, code.co_firstlineno].append(function)
        gc.freeze()

    def tests_for(self, mutant, items):
        """New tests come first, then those that caught an edit of this file, then the rest."""
        lines, parts = self.trace["lines"].get(mutant.path, {}), self.trace["parts"]
        span = range(mutant.node.lineno, mutant.node.end_lineno + 1)
        reached = {name for line in span for name in lines.get(str(line), [])}

        def order(item):
            seconds = sum(self.trace["seconds"][part] for part in parts.get(item.nodeid, []))
            return item.nodeid in parts, item.nodeid not in self.killers[mutant.path], seconds

        chosen = [i for i in items if i.nodeid not in parts or reached & set(parts[i.nodeid])]
        return sorted(chosen, key=order)

    def pytest_runtest_protocol(self, item, nextitem):
        """Whether the test fails. Nothing is printed."""
        return any(report.failed for report in runtestprotocol(item, False, nextitem))

    def first_failure(self, mutant, tests, pipe):
        """In the forked process: write each test's name before it runs."""
        mutant.apply(self.live)
        resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
        signal.setitimer(signal.ITIMER_PROF, self.cap)
        for test, following in zip(tests, [*tests[1:], None]):
            print(test.nodeid, file=pipe, flush=True)
            # Tracebacks are slow to write, and nobody reads these.
            test.repr_failure = test._repr_failure_py = lambda *_, **__: ""
            # Through the hook, or the filters that make a warning an error would not apply.
            if test.ihook.pytest_runtest_protocol(item=test, nextitem=following):
                return CAUGHT
        return 0

    def attempt(self, mutant, tests):
        reading, writing = os.pipe()
        if not (child := os.fork()):
            status = 1
            try:
                status = self.first_failure(mutant, tests, os.fdopen(writing, "w"))
            finally:
                os._exit(status)
        os.close(writing)
        with os.fdopen(reading) as pipe:
            started = pipe.read().splitlines()
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status == CAUGHT:
            self.killers[mutant.path].add(started[-1])
            return "caught", f"by {started[-1]}"
        outcome = {0: "survived", -signal.SIGPROF: "out of time"}.get(status, "crashed")
        return outcome, f"after {len(started)} of {len(tests)} tests"

    def pytest_runtestloop(self, session):
        self.warm_up()
        for number, mutant in self.mutants:
            outcome, detail = self.attempt(mutant, self.tests_for(mutant, session.items))
            self.outcomes[outcome] += 1
            print(f"{number} {outcome}: {mutant}  [{detail}]", flush=True)
        print(dict(self.outcomes))
        return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("step", choices=["trace", "run"])
    parser.add_argument("trace", type=Path, help="the file that the first step writes")
    parser.add_argument("--size", type=int, default=320)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=6, help="processor seconds for each edit")
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the edits to try")
    parser.add_argument("--tests", nargs="+", default=[], help="by default, the whole suite")
    given = parser.parse_args()
    if given.step == "trace":
        pytest.main([*OPTIONS, *given.tests], plugins=[tracer := Tracer()])
        given.trace.write_text(json.dumps(tracer.record()))
        return
    mutants = sample(given.size, given.seed)
    chosen = [(number, mutants[number]) for number in given.only or range(given.size)]
    runner = Runner(json.loads(given.trace.read_text()), chosen, given.cap)
    pytest.main([*OPTIONS, *given.tests], plugins=[runner])


if __name__ == "__main__":
    main()
