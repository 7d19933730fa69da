import ast
import re
from pathlib import Path

import cpg_jax as cpg

PACKAGE = Path(cpg.__file__).parent
# Data flows down this list, and each may import only from those above it.
LAYERS = "_version _checks _pytree kernels special sources likelihood sky instrument responses"
LAYERS += " simulation files model fitting plots scenarios config cli __main__ __init__"
ONLY = {
    "kernels": {"jax", "numpy"},
    "sources": {"jax", "numpy"},
    "likelihood": {"jax", "numpy", "scipy"},
}


def imports():
    """(the importing layer, what it imports, whether that is a layer too)"""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((parts[0], alias.name.split(".")[0], False) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level in (0, len(parts)):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    yield parts[0], name.split(".")[0], node.level > 0


def test_imports_point_one_way():
    order = LAYERS.split()
    inner = {(source, target) for source, target, is_layer in imports() if is_layer}
    assert ("likelihood", "kernels") in inner
    assert not {(s, t) for s, t in inner if order.index(t) > order.index(s)}


def test_the_numerical_core_uses_no_other_library():
    standard = __import__("sys").stdlib_module_names
    outer = {(s, t) for s, t, is_layer in imports() if not is_layer and t not in standard}
    assert not {(s, t) for s, t in outer if s in ONLY and t not in ONLY[s]}


def test_every_public_name_is_documented_and_typed():
    stub = re.findall(r"import \w+ as (\w+)", (PACKAGE / "__init__.pyi").read_text())
    assert sorted(stub) == sorted([*cpg.__all__, "__version__"])
    pages = {
        p.name: p.read_text(encoding="utf-8")
        for p in (Path(__file__).parents[1] / "docs").glob("*.md")
    }
    assert sorted(re.findall(r":: cpg_jax\.(\w+)", pages.pop("reference.md"))) == cpg.__all__
    manual = " ".join(pages.values())
    assert [
        name for name in cpg.__all__ if not getattr(cpg, name).__doc__ or name not in manual
    ] == []
