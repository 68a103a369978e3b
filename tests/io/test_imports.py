"""No file of io/ imports itself by way of others, whether at its top or inside a function."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import spikekit

ROOT = Path(spikekit.__file__).parents[1]


def test_there_is_no_circle():
    paths = (ROOT / "spikekit" / "io").rglob("*.py")
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): p for p in paths}
    graph = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {module if module in modules else node.module for module in inner}
    assert "spikekit.io.parts.filtering" in graph["spikekit.io.parts.delays"], "an import inside a function is seen"
    TopologicalSorter(graph).prepare()
