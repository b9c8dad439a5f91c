"""Includes and imports point one way."""

import ast
import graphlib
import re

from problems import ROOT


def test_no_folders_of_headers_include_each_other():
    headers, needs = ROOT / "cpp" / "include" / "thalweg", {}
    for path in headers.rglob("*.hpp"):
        folder = path.relative_to(headers).parts[0]
        included = re.findall(r'#include "thalweg/([^/"]+)', path.read_text("utf-8"))
        needs.setdefault(folder, set()).update(set(included) - {folder})
    assert next(graphlib.TopologicalSorter(needs).static_order()) in ("core", "version.hpp")


def test_no_modules_import_each_other():
    package, needs = ROOT / "python", {}
    for path in package.rglob("*.py"):
        module = ".".join(path.relative_to(package).with_suffix("").parts)
        needs[module] = {
            name
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{each.name}" for each in node.names))
        }
    order = list(graphlib.TopologicalSorter(needs).static_order())
    assert order.index("thalweg._backend") < order.index("thalweg._solve.front")
