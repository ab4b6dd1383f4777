import ast
from pathlib import Path

import cbwlc_torch

PACKAGE = Path(cbwlc_torch.__file__).parent
LAYERS = """
    __main__ cli training reports experiment folder bandit policy live warming checkpoints runs
    loop evaluation envs tables checks game primals duals oracles schedule
    budgets core parts theory problem spaces targets decoding resources atomic errors
""".split()  # noqa: SIM905
PART_OF = {"recipe": "game", "lagrange": "game", "payoff": "game"}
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
        layer = PART_OF.get(layer, layer)
        for top, *rest in imports(path):
            upward = (
                top == "cbwlc_torch"
                and PART_OF.get(rest[0], rest[0]) in LAYERS[: LAYERS.index(layer)]
            )
            if upward or ONLY_IN.get(top, layer) != layer:
                wrong.append((str(path), top, rest))
    assert wrong == []
