"""Imports the stopping test with a switch on each of its conditions."""

from __future__ import annotations

import ast
import sys
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = "scipy_newton._termination."


@dataclass
class Switchboard:
    """A rule is the condition of an `if`, or one operand of an `and` or an `or`."""

    rules: list[str] = field(default_factory=list)
    off: set[int] = field(default_factory=set)  # by their places in `rules`
    decisive: set[int] = field(default_factory=set)  # rules that have made a difference

    def note(self, index: int, value: Any, neutral: bool | None) -> Any:
        """Pass a condition's value on, and note whether it differs from the one when off."""
        # A search that finds nothing may still have left flags on its object.
        searched = neutral is None and "lower_point" in self.rules[index]
        if searched or isinstance(value, np.ndarray) or bool(value) != bool(neutral):
            self.decisive.add(index)
        return value


BOARD = Switchboard()


class _Wiring(ast.NodeTransformer):
    def __init__(self, path: Path) -> None:
        self._file, self._function = path.name, ""
        lines = enumerate(path.read_text(encoding="utf-8").splitlines(), 1)
        # These conditions only save time or memory, which no test measures.
        self._shortcuts = {number for number, line in lines if line.endswith("# shortcut")}

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        outer, self._function = self._function, node.name
        self.generic_visit(node)
        self._function = outer
        return node

    def visit_If(self, node: ast.If | ast.IfExp) -> ast.AST:
        text = ast.unparse(node.test)
        self.generic_visit(node)
        node.test = self._switched(node.test, f"if {text}", False)
        return node

    visit_IfExp = visit_If

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        word, neutral = ("and", True) if isinstance(node.op, ast.And) else ("or", None)
        for place, operand in enumerate(node.values):
            text = ast.unparse(operand)
            node.values[place] = self.visit(operand)
            # What follows an `and` needs the name that it binds.
            if not (neutral and ":=" in text):
                node.values[place] = self._switched(node.values[place], f"{word} {text}", neutral)
        return node

    def _switched(self, condition: ast.expr, text: str, neutral: bool | None) -> ast.expr:
        if condition.lineno in self._shortcuts:
            return condition
        index = len(BOARD.rules)
        BOARD.rules.append(f"{self._file}, {self._function}: {text}")
        source = f"{neutral} if {index} in BOARD.off else BOARD.note({index}, ..., {neutral})"
        switch: Any = ast.parse(source, mode="eval").body
        for part in ast.walk(switch):
            ast.copy_location(part, condition)
        switch.orelse.args[1] = condition
        return switch


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        tree = _Wiring(Path(self.path)).visit(ast.parse(self.get_data(self.path)))
        return compile(tree, self.path, "exec")

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["BOARD"] = BOARD
        super().exec_module(module)


class _Finder(PathFinder):
    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = super().find_spec(name, path) if name.startswith(_PACKAGE) else None
        if spec is not None and spec.origin is not None:
            spec.loader = _Loader(name, spec.origin)
        return spec


def install() -> None:
    """Wire the whole stopping test. Call this before anything else imports it."""
    sys.meta_path.insert(0, _Finder)
    __import__(f"{_PACKAGE}convergence")
