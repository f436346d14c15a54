"""The package as a whole: its imports and its folders."""

import ast
import re

from support import ROOT, output_of, python

TABLE = (ROOT / "docs" / "architecture.md").read_text().split("## Packages")[1].split("\n## ")[0]
LAYERS = re.findall(r"^\| `(\w+)` \|", TABLE, re.M)
PACKAGE = ROOT / "jaxclone"


def test_import_changes_no_setting_and_starts_no_backend():
    code = (
        "import jax; before = dict(jax.config.values); import jaxclone;"
        "from jax._src import xla_bridge;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "print(xla_bridge.backends_are_initialized())"
    )
    assert output_of(python("-c", code)).strip() == "False"


def test_imports_point_only_backwards():
    order = [*LAYERS, "plot", "device_check", "__main__", "__init__"]
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxclone"):
                used = [*node.module.split("."), node.names[0].name][1]
                assert order.index(used) <= order.index(layer), f"{path} imports {used}"
                knows_a_model = used == "models" and layer in {*LAYERS} - {"models"}
                assert not knows_a_model, f"{path} knows a model by name"


def test_there_are_few_packages_and_the_tests_mirror_them():
    def folders(root, pattern):
        return {path.relative_to(root).parts[0] for path in root.glob(f"*/**/{pattern}")}

    assert folders(PACKAGE, "*.py") == folders(ROOT / "tests", "test_*.py") == {*LAYERS}
    assert len(LAYERS) <= 12


def test_few_lines_ask_for_a_kind_of_model():
    kinds = "Diffusion|MarkovChain|JumpProcess|MatrixProcess|Lattice"
    asks = re.compile(rf"^(?!from ).*((isinstance\(|type\(\S+\) is).*({kinds})|\w\.discrete\b)")
    outside = (path for path in PACKAGE.rglob("*.py") if path.parent.name != "processes")
    found = [line for path in outside for line in path.read_text().splitlines() if asks.match(line)]
    assert 0 < len(found) <= 40, "\n".join(found)


def test_the_map_names_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    files = [path.as_posix() for root in (PACKAGE, ROOT / "tests") for path in root.rglob("*.py")]
    for name in re.findall(r"`([\w/]+\.py|[\w/]+/)`", page):
        assert any(f"/{name}" in file for file in files), name
