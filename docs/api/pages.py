"""A MkDocs hook that writes the API reference from the names that hybrida really exports."""

import inspect
from collections.abc import Iterator
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import hybrida as hd
from hybrida.methods.method import Method

# A name goes on the first page whose package holds its source.
PAGES = {
    "hybrida.api": ("calls", "From data to a forecast"),
    "hybrida.methods.kalman": ("kalman", "Kalman methods"),
    "hybrida.methods.ensemble": ("ensemble", "Ensemble methods"),
    "hybrida.methods.variational": ("variational", "Variational methods"),
    "hybrida.methods.particle": ("particle", "Particle methods"),
    "hybrida.methods.inverse": ("inverse", "Inverse problems"),
    "hybrida.methods": ("wrappers", "Wrappers of any method"),
    "hybrida.models": ("models", "Physical models"),
    "hybrida.surrogates": ("surrogates", "Surrogates"),
    "hybrida.learning": ("learning", "Learning"),
    "hybrida.scores": ("scores", "Scores"),
    "hybrida.data": ("data", "Data"),
    "hybrida.numerics": ("variational", "Variational methods"),  # their solvers
    "hybrida": ("systems", "Systems and estimates"),
}


def public(module: Any = hd, prefix: str = "hd") -> Iterator[tuple[str, Any]]:
    """Each public class and function, under the name that a user writes."""
    for name in dir(hd) if module is hd else module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", value


def entry(name: str, value: Any) -> str:
    """The mkdocstrings block of `value`. A method is only ever called, so its steps are hidden."""
    options = f"heading: {name}, toc_label: {name.rpartition('.')[2]}"
    if inspect.isclass(value) and issubclass(value, Method):
        options += ", members: false"
    return f"::: {value.__module__}.{value.__name__}\n    options: {{{options}}}\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages to the site."""
    pages: dict[tuple[str, str], list[str]] = {page: [] for page in PAGES.values()}
    for name, value in sorted(public(), key=lambda item: item[0].lower()):
        package = next(each for each in PAGES if value.__module__.startswith(each))
        pages[PAGES[package]].append(entry(name, value))
    for (stem, title), entries in pages.items():
        content = "\n".join([f"# {title}\n", *entries])
        files.append(File.generated(config, f"api/{stem}.md", content=content))
    return files
