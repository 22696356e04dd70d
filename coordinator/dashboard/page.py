"""The HTML page of the dashboard and of a report, with a Content-Security-Policy that lets nothing else run.

The scripts in assets/ are ES modules that name each other as "dashboard/FILE.js". The page's import map tells
the browser where each one is: on the coordinator for the dashboard, and in a data: URL for a report.
"""

import base64
import hashlib
import html
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from string import Template

import msgspec

_ASSETS = files("coordinator.dashboard") / "assets"
_STYLES = ("theme.css", "page.css", "panels.css")


@dataclass(frozen=True)
class Page:
    """An HTML page, and its Content-Security-Policy, which the page also states itself."""

    html: str
    policy: str


def scripts() -> dict[str, bytes]:
    """The source of each module by its file name. The coordinator serves them at /assets/NAME."""
    names = sorted(asset.name for asset in _ASSETS.iterdir() if asset.name.endswith(".js"))
    return {name: (_ASSETS / name).read_bytes() for name in names}


def live_page() -> Page:
    """The dashboard. It holds no data, and may ask its own server for scripts and data."""
    # Relative addresses, so that the page also works under a reverse proxy's path prefix.
    addresses = {name: f"./assets/{name}" for name in scripts()}
    return _page("Fogward", "live.js", addresses, script_source="'self'", connect_source="'self'")


def report_page(title: str, document: object) -> Page:
    """A report that holds `document` and its own scripts, and may ask nobody for anything."""
    addresses = {name: f"data:text/javascript;base64,{_base64(source)}" for name, source in scripts().items()}
    # To admit data: would admit any script. A nonce admits only the entry module, and what that imports.
    nonce = secrets.token_urlsafe()
    return _page(
        title,
        "report.js",
        addresses,
        script_source=f"'nonce-{nonce}'",
        connect_source="'none'",
        nonce=nonce,
        document=document,
    )


def _page(
    title: str,
    entry: str,
    addresses: Mapping[str, str],
    *,
    script_source: str,
    connect_source: str,
    nonce: str = "",
    document: object = None,
) -> Page:
    style = "\n".join(map(_text, _STYLES))
    import_map = _json({"imports": {f"dashboard/{name}": address for name, address in addresses.items()}})
    policy = (
        f"default-src 'none'; script-src {script_source} {_digest(import_map)}; style-src {_digest(style)}; "
        f"img-src data:; connect-src {connect_source}; base-uri 'none'; form-action 'none'; "
        "require-trusted-types-for 'script'"
    )
    text = Template(_text("page.html")).substitute(
        policy=policy,
        title=html.escape(title),
        style=style,
        document=_json(document),
        import_map=import_map,
        entry=addresses[entry],
        nonce=nonce,
    )
    return Page(text, policy)


def _text(name: str) -> str:
    return (_ASSETS / name).read_text(encoding="utf-8")


def _json(value: object) -> str:
    """JSON for a script element. With no "<" in it, no name can end the element."""
    return msgspec.json.encode(value).decode().replace("<", "\\u003c")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _digest(text: str) -> str:
    return f"'sha256-{_base64(hashlib.sha256(text.encode()).digest())}'"
