import ast
from pathlib import Path

import cbwlc_torch

PACKAGE = Path(cbwlc_torch.__file__).parent
LAYERS = """
    __main__ cli training reports live offline runs checks evaluation envs tables game primals duals
    oracles budgets core spaces resources errors moved __version__
""".split()  # noqa: SIM905
ONLY_IN = {"hydra": "cli", "omegaconf": "cli", "lightning": "training"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_one_way():
    wrong = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            upward = top == "cbwlc_torch" and rest[0] in LAYERS[: LAYERS.index(layer)]
            if upward or ONLY_IN.get(top, layer) != layer:
                wrong.append((str(path), top, rest))
    assert wrong == []
