"""The manual runs, and covers the interface."""

import contextlib
import dataclasses
import functools
import inspect
import io
import re
import types
import typing

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxquad as jq
from benchmarks import manual
from tests.helpers import ROOT, run_python, slow_but

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@functools.cache
def run_examples(name):
    """The names that a page defines. Each example must print what its comments say."""
    plt.switch_backend("Agg")
    namespace = {}
    for code in examples(next(page for page in PAGES if page.name == name)):
        with jax.enable_x64(False), contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, namespace)
        claimed = re.findall(r"^ *print\(.*\)  # (.*)", code, re.MULTILINE)
        assert printed.getvalue().split() == " ".join(claimed).split()
    plt.close("all")
    return types.SimpleNamespace(**namespace)


@pytest.mark.parametrize("name", slow_but(["README.md"], [a.name for a in PAGES if examples(a)]))
@pytest.mark.every_case
def test_examples_print_what_their_comments_say(name):
    run_examples(name)


@pytest.mark.slow
def test_training_leaves_fixed_sets_alone_and_the_outputs_on_theirs(tmp_path):
    page = run_examples("training.md")
    with jax.enable_x64(False):
        eqx.tree_serialise_leaves(tmp_path / "model", page.fixed)
        template = jax.tree.map(jax.numpy.zeros_like, page.fixed)
        for model in eqx.tree_deserialise_leaves(tmp_path / "model", template), page.fixed_layer:
            sets = (model.surface, model.bounds), (page.ellipse, page.quadrant)
            jax.tree.map(np.testing.assert_array_equal, *sets)
            assert abs(page.ellipse(model(page.x))).max() < 1e-5
        for model in page.learned, page.learned_layer:
            y = model(page.x) / np.exp(model.log_axes[...])
            np.testing.assert_allclose(np.linalg.norm(y, axis=1), 1, atol=1e-5)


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


def test_signatures_say_what_they_take():
    """Only what goes on to matplotlib or `project` may be anything."""
    for module in (jq, jq.optax, jq.dispatch, jq.plot):
        for item in (getattr(module, name) for name in module.__all__):
            members = vars(item).items() if isinstance(item, type) else [("", item)]
            for name, member in members:
                function = getattr(member, "__func__", member)
                if inspect.isfunction(function) and (name == "__init__" or name[:1] != "_"):
                    vague = {
                        a for a, hint in function.__annotations__.items() if hint is typing.Any
                    }
                    assert vague <= {"ax", "axes", "style", "options"} | (
                        {"return"} if module is jq.plot else set()
                    ), function


@pytest.mark.slow
def test_the_demo():
    output = run_python("examples/demo.py")
    assert float(re.search(r"residual: (\S+)", output)[1]) < 1e-14
    assert "6338051.241046 m below" in output


@pytest.mark.slow
def test_the_dispatch_example():
    lines = run_python("examples/five_units.py").splitlines()
    _, demand, losses, _, *outputs = np.loadtxt(lines[1:-1]).T
    np.testing.assert_allclose(np.sum(outputs, axis=0), demand + losses, atol=0.3)
    assert lines[-1].endswith("proved cheapest: True")


def test_a_benchmark_rewrites_its_own_table_alone():
    def page(rows):
        head = "<!-- results: {}; kind = a, b -->\n\n| Kind | Time, µs |\n|---|---|\n"
        return f"{head.format('mine')}{rows}\nText.\n\n{head.format('other')}| a | 1 |\n"

    rows = [{"kind": kind, "time, us": 1234.5, "unused": 0} for kind in "bc"]
    assert manual.rewritten(page("| a | 9 |\n"), {"mine": rows}) == page("| b | 1,230 |\n")
