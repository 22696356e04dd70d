"""One self-contained HTML page from the files in assets/, under a policy that lets nothing else run.

The scripts are ordinary ES modules. A page opened from disk may not import modules, so they are joined
here. For that they keep to `import { a, b } from "./file.js";` and to `export` before a declaration.
"""

import base64
import hashlib
import html
import re
from dataclasses import dataclass
from importlib.resources import files
from string import Template

import msgspec

_STYLES = ("theme.css", "page.css", "panels.css")
_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./([\w.]+)";$', re.MULTILINE)
_EXPORT = re.compile(r"^export (?=(?:async function|function|class|const) (\w+))", re.MULTILINE)


@dataclass(frozen=True)
class Page:
    html: str
    policy: str  # its Content-Security-Policy, which the page also states itself


def live_page() -> Page:
    """The dashboard. It holds no data, and may ask its own server for some."""
    return _assemble("live.js", "Fogward", None, connect="'self'")


def report_page(title: str, document: object) -> Page:
    """A report that holds `document`, and may ask nobody for anything."""
    return _assemble("report.js", title, document, connect="'none'")


def _assemble(entry: str, title: str, document: object, connect: str) -> Page:
    style = "\n".join(map(_asset, _STYLES))
    script = '"use strict";\nconst modules = {};\n' + _joined(entry, set())
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; img-src data:; "
        f"connect-src {connect}; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    text = Template(_asset("page.html")).substitute(
        policy=policy,
        title=html.escape(title),
        style=style,
        script=script,
        # With no "<" in it, no name can end the element that holds it.
        document=msgspec.json.encode(document).decode().replace("<", "\\u003c"),
    )
    return Page(text, policy)


def _joined(module: str, done: set[str]) -> str:
    """A module in a scope of its own, after those that it imports and that are not yet `done`."""
    if module in done:
        return ""
    done.add(module)
    source = _asset(module)
    imported = "".join(_joined(name, done) for _, name in _IMPORT.findall(source))
    body = _EXPORT.sub("", _IMPORT.sub(r'const \1 = modules["\2"];', source))
    exports = ", ".join(_EXPORT.findall(source))
    return f'{imported}\nmodules["{module}"] = (() => {{\n{body}\nreturn {{ {exports} }};\n}})();\n'


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
