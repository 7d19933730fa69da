import ast
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import cpg_jax as cpg

PACKAGE = Path(cpg.__file__).parent
# Data flows down this list, and each may import only from those above it.
LAYERS = "version types guards machine frozen kernels special sources likelihood sky energy"
LAYERS += " instrument responses simulation files inference model fitting"
LAYERS += " plots scenarios config cli __main__ __init__"
ONLY = {
    "kernels": {"jax", "numpy"},
    "sources": {"jax", "numpy", "equinox"},
    "likelihood": {"jax", "numpy", "scipy", "equinox"},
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


def test_calibration_and_checks_see_a_model_only_as_a_target():
    """``inference`` cannot even import one, by the order of the layers."""
    assert LAYERS.split().index("inference") < LAYERS.split().index("model")
    paths = [PACKAGE / "fitting/calibrate.py", *(PACKAGE / "fitting/checks").glob("*.py")]
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    modules = {node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)}
    assert {name for name in modules if name.startswith("model")} == {"model.variants"}
    behind = {"datasets", "density", "simulator", "emissions", "data"}
    assert not behind & {node.attr for node in nodes if isinstance(node, ast.Attribute)}


def test_little_code_asks_whether_there_are_bands_and_no_number_has_a_subclass():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    assert len(re.findall(r"isinstance\(.*Band", source)) <= 10
    assert not re.findall(r"class \w+\((?:float|np\.ndarray)\)", source)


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


def public_callables():
    """With a class's own documented methods, as the reference shows them."""
    named = [getattr(cpg, name) for name in cpg.__all__]
    for thing in named + [getattr(cpg.plots, name) for name in cpg.plots.__all__]:
        if not inspect.isclass(thing):
            yield from [thing] * callable(thing)
            continue
        yield from [thing] * bool({"__init__", "__new__"} & set(vars(thing)))
        for name, member in vars(thing).items():
            member = getattr(member, "__func__", member)
            is_shown = inspect.isfunction(member) and member.__doc__ and not name.startswith("_")
            if is_shown and ":meta private:" not in member.__doc__:
                yield member


def test_every_public_callable_documents_every_argument():
    missing, callables = {}, list(public_callables())
    for thing in callables:
        entries = re.findall(r"^    (\S[\w, *]*):", inspect.cleandoc(thing.__doc__), re.M)
        known = {"self", "cls", *re.findall(r"\w+", " ".join(entries))}
        if left := set(inspect.signature(thing).parameters) - known:
            missing[thing.__qualname__] = left
    assert len(callables) > 150 and missing == {}


NAMED_TUPLE = {"_replace", "_asdict", "_fields"}  # public, despite their underscores


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE


def names_in(tree):
    """The underscore names that a module gives to attributes of its own, and those that it uses."""
    own, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for item in node.body:
                targets = [getattr(item, "target", None), *getattr(item, "targets", [])]
                own |= {getattr(item, "name", ""), *(getattr(t, "id", "") for t in targets)}
        elif isinstance(node, ast.Attribute):
            is_ours = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (own if is_ours else used).add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            used |= {arg.value for arg in node.args[1:2] if isinstance(arg, ast.Constant)}
    return set(filter(is_private, own)), set(filter(is_private, used))


def trespasses(package):
    """Underscore names that a folder uses and does not define, or imports from anywhere."""
    found = set()
    for folder in {path.parent for path in package.rglob("*.py")}:
        trees = [ast.parse(path.read_text(encoding="utf-8")) for path in folder.glob("*.py")]
        own, used = (set().union(*names) for names in zip(*map(names_in, trees), strict=True))
        found |= {(folder.name, name) for name in used - own}
        for node in (node for tree in trees for node in ast.walk(tree)):
            if isinstance(node, ast.Import | ast.ImportFrom):
                paths = [getattr(node, "module", None) or "", *(a.name for a in node.names)]
                found |= {(folder.name, n) for n in ".".join(paths).split(".") if is_private(n)}
    return found


def test_no_package_touches_anothers_underscore_names(tmp_path):
    assert trespasses(PACKAGE) == set()
    (tmp_path / "a.py").write_text("from .b import _c\nd._e = getattr(f, '_g')\nself._h = i._h")
    assert {name for _, name in trespasses(tmp_path)} == {"_c", "_e", "_g"}


def test_no_class_overrides_a_private_name_of_another_packages():
    def home(kind):
        return kind.__module__.rpartition(".")[0]

    def private_names(kind):
        return set(filter(is_private, vars(kind))) - {"_abc_impl"}

    modules = [
        importlib.import_module(m.name) for m in pkgutil.walk_packages(cpg.__path__, "cpg_jax.")
    ]
    kinds = {kind for m in modules for kind in vars(m).values() if inspect.isclass(kind)}
    ours = {kind for kind in kinds if kind.__module__.startswith("cpg_jax")}
    pairs = [(kind, base) for kind in ours for base in ours & set(kind.__mro__)]
    across = [(kind, base) for kind, base in pairs if home(kind) != home(base)]
    assert across and not [pair for pair in across if set.intersection(*map(private_names, pair))]


def test_the_type_checker_is_seldom_told_to_look_away():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    assert len(re.findall(r"\bAny\b", source)) < 10 * source.count("\n") / 1000
    assert source.count("type: ignore") <= 1
