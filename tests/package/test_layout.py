import ast

import pytest
from helpers import ROOT

LAYERS = "support channels traces model envs theory exact scoring plots studies cli"
RANK = {name: rank for rank, name in enumerate(LAYERS.split())}
PACKAGE = ROOT / "aoi_gym"


def imported(path):
    """What a file imports from just below aoi_gym, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "aoi_gym" and name[1:])


def test_every_module_is_in_a_layer():
    inside = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert inside - {"agents", "train"} == {*RANK, "__init__.py", "__main__.py"}


@pytest.mark.parametrize("layer", RANK)
def test_a_layer_imports_only_from_those_before_it(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        later = [name for name in imported(path) if RANK.get(name, len(RANK)) > RANK[layer]]
        assert not later, path
