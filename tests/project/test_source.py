"""Rules for the source that ruff cannot check."""

import ast

from samples import ROOT


def test_bad_input_raises_our_own_error():
    """The command would report a plain ValueError as a bug of ours."""
    found = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "sfgdpc_sparse").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "ValueError"
    ]
    assert found == []
