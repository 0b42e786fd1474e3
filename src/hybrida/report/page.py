"""The files that a run folder gets of its findings: one self-contained page, and its figures."""

import base64
from importlib import metadata, resources

import jinja2
import yaml

from hybrida.report.figures import draw
from hybrida.report.style import colour
from hybrida.workflow.findings import Findings


def files(findings: Findings) -> dict[str, bytes]:
    """report.html, with its pictures inside it, and each figure. Text from a file is escaped."""
    source = resources.files("hybrida.report").joinpath("page.html.j2").read_text(encoding="utf-8")
    keys = dict.fromkeys(key for values in findings.samples.values() for key in values)
    figures = draw(findings)
    page = jinja2.Template(source, autoescape=True).render(
        name=findings.spec.name,
        findings=findings,
        figures=figures,
        colours=[colour(name) for name in findings.samples],
        details=list(zip(*findings.table({key: key for key in keys}), strict=True)),
        encode=lambda png: base64.b64encode(png).decode(),
        config=yaml.safe_dump(findings.spec.tree(), sort_keys=False, allow_unicode=True),
        version=metadata.version("hybrida"),
    )
    return {f"figures/{plot.name}.png": plot.png for plot in figures} | {
        "report.html": page.encode()
    }
