"""The package as a whole: its imports and its folders."""

import ast
import re

from support import ROOT, output_of, python

TABLE = (ROOT / "docs" / "architecture.md").read_text().split("## Folders")[1].split("\n## ")[0]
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
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.parse(path.read_text()).body if layer[0] != "_" else ():
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxclone"):
                used = [*node.module.split("."), node.names[0].name][1]
                assert LAYERS.index(used) <= LAYERS.index(layer), f"{path} imports {used}"
                assert used != "models" or layer == "models", f"{path} knows a model by name"


def test_folders_are_small_and_the_tests_mirror_them():
    def folders(root, pattern):
        return {path.parent.name for path in root.glob(f"*/{pattern}")}

    assert (
        folders(PACKAGE, "*.py")
        == folders(ROOT / "tests", "test_*.py")
        == {*LAYERS} - {"plot", "device_check"}
    )
    for start in PACKAGE.rglob("__init__.py"):
        assert len(list(start.parent.glob("*.py"))) <= 16, start.parent
