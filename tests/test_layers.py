import ast
import graphlib
from pathlib import Path

import cbwlc_torch

PACKAGE = Path(cbwlc_torch.__file__).parent
LAYERS = """
    __main__ cli serving training reports live offline runs checks migrations evaluation envs tables
    game primals duals oracles budgets display core spaces resources errors __version__
""".split()  # noqa: SIM905
ONLY_IN = {"hydra": "cli", "omegaconf": "cli", "lightning": "training"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_no_modules_import_each_other_in_a_circle():
    parts = {
        path: path.relative_to(PACKAGE.parent).with_suffix("").parts
        for path in PACKAGE.rglob("*.py")
    }
    modules = {".".join(name): path for path, name in parts.items() if name[-1] != "__init__"}
    graph = {
        module: {".".join(name[:end]) for name in imports(path) for end in (-1, None)}
        & modules.keys()
        for module, path in modules.items()
    }
    assert "cbwlc_torch.budgets.guard" in graph["cbwlc_torch.budgets.base"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError


def test_imports_point_one_way():
    wrong = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            upward = top == "cbwlc_torch" and rest[0] in LAYERS[: LAYERS.index(layer)]
            if upward or ONLY_IN.get(top, layer) != layer:
                wrong.append((str(path), top, rest))
    assert wrong == []
