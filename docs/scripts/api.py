"""Write the entries of docs/api.md from the signatures and docstrings of the public API.

They are read from the source text, so that the page is the same with every version of NumPy.
"""

import ast
import inspect
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from types import ModuleType

import rtmeg
from rtmeg import client, offline, stage

PAGE = Path(__file__).parents[1] / "api.md"
MARK = "<!-- Below: written by docs/scripts/api.py -->"
WIDTH = 88
SECTION = re.compile(r"(Args|Returns|Raises):\n(.*)", re.S)
Definition = ast.FunctionDef | ast.ClassDef | ast.Assign | ast.AnnAssign


def line(text: str) -> str:
    return " ".join(text.split())


def definitions(body: list[ast.stmt]) -> Iterator[tuple[str, Definition, str]]:
    """The name, node and docstring of each function, class and attribute."""
    for node, following in pairwise([*body, ast.Pass()]):
        match following:
            case ast.Expr(ast.Constant(str(text))):
                note = text
            case _:
                note = ""
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name):
                yield name, node, ast.get_docstring(node) or ""
            case ast.AnnAssign(ast.Name(name)) | ast.Assign([ast.Name(name)]):
                yield name, node, note


def definition(module: ModuleType, name: str) -> tuple[Definition, str]:
    """That of a name in `module`, or in the module from which it is imported."""
    body = ast.parse(inspect.getsource(module)).body
    for each in body:
        if isinstance(each, ast.ImportFrom) and name in (alias.name for alias in each.names):
            return definition(__import__(str(each.module), fromlist=[name]), name)
    return next((node, text) for found, node, text in definitions(body) if found == name)


def signature(name: str, node: ast.FunctionDef) -> str:
    arguments = re.sub(r"^self(, )?", "", ast.unparse(node.args))
    result = f" -> {ast.unparse(node.returns)}" if node.returns and node.name != "__init__" else ""
    text = f"{name}({arguments}){result}".replace("=", " = ").replace("'", '"')
    lines: list[str] = []
    for part in re.split(r"(?<=,) (?=\**\w+: |\*,)", text):  # a line breaks between arguments
        if lines and len(lines[-1]) + len(part) < WIDTH:
            lines[-1] += f" {part}"
        else:
            lines.append(part)
    return "```text\n" + "\n    ".join(lines) + "\n```"


def paragraphs(docstring: str) -> Iterator[str]:
    """As Markdown, with a list for the arguments."""
    for paragraph in filter(None, docstring.split("\n\n")):
        if not (section := SECTION.fullmatch(paragraph)):
            yield line(paragraph)
        elif section[1] == "Returns":
            yield f"Returns: {line(section[2])}"
        else:
            entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", section[2], re.M)
            lead = "Raises " if section[1] == "Raises" else "- "
            yield "\n".join(f"{lead}`{name}`: {line(text)}" for name, text in entries)


def attribute(name: str, node: Definition) -> str | None:
    """With its type or its default. None for a method."""
    if isinstance(node, ast.FunctionDef):
        marks = "".join(map(ast.unparse, node.decorator_list))
        return (
            f"{name}: {ast.unparse(node.returns)}" if "property" in marks and node.returns else None
        )
    if isinstance(node, ast.AnnAssign):
        return f"{name}: {ast.unparse(node.annotation)}"
    return ast.unparse(node)


def members(node: ast.ClassDef, public: tuple[str, ...] | None) -> Iterator[str]:
    """Those in `public`, or else all whose names do not mark them as private."""
    attributes, methods = [], []
    for name, member, text in definitions(node.body):
        plain = not name.startswith("_") or name == "__init__" or (name.startswith("__") and text)
        if not (plain if public is None else name in public):
            continue
        if shown := attribute(name, member):
            attributes.append(f"- `{shown}`" + (f": {line(text)}" if text else ""))
        elif isinstance(member, ast.FunctionDef):
            title = node.name if name == "__init__" else f"{node.name}.{name}"
            abstract = "abstractmethod" in map(ast.unparse, member.decorator_list)
            methods += [f"#### `{title}{'()' * (name == '__init__')}`"]
            methods += [signature(title, member), *paragraphs(text)]
            methods += ["A subclass must define it."] * abstract
    if attributes:
        yield "Attributes:"
        yield "\n".join(attributes)
    yield from methods


def entry(module: ModuleType, name: str) -> Iterator[str]:
    node, text = definition(module, name)
    yield f"### `{name}`"
    if isinstance(node, ast.FunctionDef):
        yield signature(name, node)
    yield from paragraphs(text)
    if isinstance(node, ast.ClassDef):
        if bases := [base for base in map(ast.unparse, node.bases) if base in module.__all__]:
            yield f"It derives from `{bases[0]}`."
        yield from members(node, stage.MEMBERS.get(name) if module is stage else None)


def page() -> str:
    parts = [PAGE.read_text("utf-8").split(MARK)[0] + MARK]
    for module in (rtmeg, client, offline, stage):
        parts.append(f"## `{module.__name__}`")
        for name in module.__all__:
            parts += entry(module, name) if name != "__version__" else []
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
