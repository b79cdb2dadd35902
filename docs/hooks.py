"""What the site adds to the pages: the reference, the notebooks, the examples, and MathML."""

import enum
import html
import importlib
import pathlib
import re

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = pathlib.Path(__file__).parents[1]
MODULES = ("jaxquad", "jaxquad.optax", "jaxquad.dispatch", "jaxquad.plot")


def on_files(files, config):
    for path, content in (*_reference(), *_notebooks(), *_examples()):
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links that leave docs/ in the repository lead to the pages made of those files."""
    return re.sub(r"\]\(\.\./((?:notebooks|examples)/\w+)\.(?:ipynb|py)\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    """Formulas are typeset here, so that the site needs no script and no network."""

    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        formula = convert(latex, display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{formula}</{tag}>'

    pattern = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(pattern, typeset, content, flags=re.DOTALL)


def _reference():
    for name in MODULES:
        module = importlib.import_module(name)
        members = [a for a in module.__all__ if f"{name}.{a}" not in MODULES]
        # Functions first: they are what a reader looks for.
        members.sort(key=str.swapcase)
        entries = "".join(f"\n::: {name}.{a}\n{_codes(getattr(module, a))}" for a in members)
        yield f"reference/{name}.md", f"# {name}\n\n{module.__doc__}\n{entries}"


def _codes(item):
    """The table of an enumeration's messages."""
    if not isinstance(item, enum.EnumType):
        return ""
    rows = "".join(f"| `{code.name}` | {code.value} | {code.message} |\n" for code in item)
    return f"\n| Name | Value | Message |\n|---|---|---|\n{rows}"


def _notebooks():
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        page, resources = MarkdownExporter().from_filename(path, {"output_files_dir": path.stem})
        yield f"notebooks/{path.stem}.md", page
        yield from ((f"notebooks/{name}", data) for name, data in resources["outputs"].items())


def _examples():
    for path in sorted(ROOT.glob("examples/[!_]*.py")):
        yield f"examples/{path.stem}.md", f"# {path.name}\n\n```python\n{path.read_text()}```\n"
