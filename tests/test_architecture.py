"""The layout that docs/architecture.md describes. `lint-imports` checks the layers."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import grimp

ROOT = Path(__file__).parent.parent
MODULES = sorted((ROOT / "occnet").rglob("*.py"))


def test_no_import_runs_in_a_circle():
    graph = grimp.build_graph("occnet", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 200


def test_no_folder_has_more_than_15_modules():
    sizes = Counter(path.parent for path in MODULES if path.name != "__init__.py")
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}


def test_every_module_and_class_says_what_it_is_for():
    silent = [
        f"{path.relative_to(ROOT)} {getattr(node, 'name', '')}"
        for path in MODULES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Module | ast.ClassDef) and not ast.get_docstring(node)
    ]
    assert silent == []


def test_every_path_that_the_page_names_is_there():
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", (ROOT / "docs/architecture.md").read_text())
    assert len(paths) > 50
    there = [path for path in paths if (ROOT / "occnet" / path).exists() or (ROOT / path).exists()]
    assert set(paths) - set(there) == set()
