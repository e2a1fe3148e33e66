"""The docs' examples run, and their links lead somewhere."""

import doctest
import re
import shlex

import pytest
from matplotlib import pyplot

import sfgdpc_sparse
from samples import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [page for page in PAGES if "```python" in page.read_text()]


@pytest.mark.filterwarnings("ignore::sfgdpc_sparse.DataWarning")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "sh" and page.name == "tutorial.md":  # others need the reader's own files
            for line in code.splitlines():
                status, _, err = command(*shlex.split(line)[1:])
                assert status == 0, err
    pyplot.close("all")
    assert "SFGDPC" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / path).exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in (page.parent / path).read_text().lower()


@pytest.mark.parametrize("name", ["SFGDPC", "ScoreSolver"])
def test_the_classes_examples_run(name):
    runner, text = doctest.DocTestRunner(), getattr(sfgdpc_sparse, name).__doc__
    failed, tried = runner.run(doctest.DocTestParser().get_doctest(text, {}, name, None, None))
    assert tried > failed == 0
