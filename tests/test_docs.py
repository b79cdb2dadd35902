"""The manual runs, and covers the interface."""

import contextlib
import dataclasses
import io
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxquad as jq
from tests.helpers import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_print_what_their_comments_say(page):
    plt.switch_backend("Agg")
    namespace = {}
    for code in examples(page):
        with jax.enable_x64(False), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, namespace)
        claimed = re.findall(r"^ *print\(.*\)  # (.*)", code, re.MULTILINE)
        found, expected = printed.getvalue().split(), " ".join(claimed).split()
        assert found == expected
    plt.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "interface.md").read_text().replace("```", "")
    quoted = " ".join(re.findall("`[^`]+`", page))
    for module in (jq, jq.optax, jq.dispatch, jq.plot):
        for name in module.__all__:
            item = getattr(module, name)
            assert item.__doc__, name
            members = [key for key in vars(item) if key[0] != "_"] if isinstance(item, type) else []
            if dataclasses.is_dataclass(item):
                members += [field.name for field in dataclasses.fields(item)]
            for word in (name, *members):
                assert re.search(rf"\b{word}\b", quoted), (name, word)


def test_the_demo():
    output = run_python("examples/demo.py")
    assert float(re.search(r"residual: (\S+)", output)[1]) < 1e-14
    assert "6338051.241046 m below" in output


def test_the_dispatch_example():
    lines = run_python("examples/five_units.py").splitlines()
    _, demand, losses, _, *outputs = np.loadtxt(lines[1:-1]).T
    np.testing.assert_allclose(np.sum(outputs, axis=0), demand + losses, atol=0.3)
    assert lines[-1].endswith("proved cheapest: True")
