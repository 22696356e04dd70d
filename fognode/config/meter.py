"""`power_meter` in node.toml. It may hold a password, so no message here quotes it."""

import re
from dataclasses import dataclass, field
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

MeterSetting = str | tuple[str, ...]

BUILT_IN = ("rapl", "nvidia")

_KINDS = (
    'give the URL of a plug, such as "http://plug/rpc/Switch.GetStatus?id=0", a Prometheus page and its '
    'metric, such as "http://host:9100/metrics#name", "rapl", "nvidia", or a command as a list'
)
_ESCAPES = "in a password, write # as %23, / as %2F, ? as %3F and @ as %40"
_LABEL = re.compile(r"""\s*(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)')\s*,?""")
_SELECTOR = re.compile(rf"([a-zA-Z_:][\w:]*)(?:\{{((?:{_LABEL.pattern})*)\}})?", re.ASCII)
# What Shelly's two generations and Tasmota take as an order. A meter is asked every second.
_SWITCHES = re.compile(r"(?i)/rpc/\w+\.(set|toggle|reset|reboot)|[?&]turn=|[?&]cmnd=(power|backlog|restart)")


@dataclass(frozen=True)
class MeterUrl:
    name: str  # safe to show
    url: str = field(repr=False)  # with no login or fragment; its query may hold a password
    login: tuple[str, str] | None = field(repr=False)
    metric: str | None  # of a Prometheus page
    labels: dict[str, str]  # that its series must have


def meter_fault(setting: MeterSetting) -> str | None:
    """What is wrong with it, as a whole message, if that can be told without asking the meter."""
    if not isinstance(setting, str):
        if setting and setting[0] and not any("\0" in each for each in setting):
            return None
        return 'power_meter names no program; give one that prints watts, such as ["./watts.sh"]'
    try:
        if setting not in BUILT_IN:
            meter_url(setting)
    except ValueError as error:
        return f"power_meter {error}"
    return None


def meter_url(setting: str) -> MeterUrl:
    """Raises ValueError."""
    parts = _split(setting)
    address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    url = f"{address}?{parts.query}" if parts.query else address
    if _SWITCHES.search(url):
        raise ValueError(
            "would switch the plug at each reading; give the URL of its status, "
            "such as /rpc/Switch.GetStatus?id=0, /meter/0 or /cm?cmnd=Status%208"
        )
    fragment = unquote(parts.fragment)
    selector = _SELECTOR.fullmatch(fragment)
    if "#" in setting and (selector is None or "password=" in parts.query):
        raise ValueError(f'has no metric after its #; write #name or #name{{label="value"}}, or {_ESCAPES}')
    channel = dict(parse_qsl(parts.query)).get("id", "")
    login = unquote(parts.username or "admin"), unquote(parts.password or "")
    if ":" in login[0]:
        raise ValueError("has a colon in its user's name; write http://USER:PASSWORD@HOST/...")
    return MeterUrl(
        name=address + (f"?id={channel}" if channel.isdigit() else "") + (f"#{fragment}" if selector else ""),
        url=url,
        login=login if "@" in parts.netloc else None,
        metric=selector[1] if selector else None,
        labels={key: a or b for key, a, b in _LABEL.findall(selector[2] or "")} if selector else {},
    )


def _split(setting: str) -> SplitResult:
    if not setting.lower().startswith(("http://", "https://")):
        raise ValueError(f"is no kind of meter; {_KINDS}")
    try:
        parts = urlsplit(setting)
        has_address = bool(parts.hostname) and parts.port != 0
    except ValueError:  # whose text may quote the password
        has_address = False
    # An @ after the host means that a password has been cut in two, and taken for a port and a path.
    if not has_address or "@" in parts.path + re.sub(r"password=[^&]*", "", parts.query):
        raise ValueError(f"is not a valid URL; check its host and port, and {_ESCAPES}")
    if not (setting + unquote(parts.fragment)).isprintable():
        raise ValueError("has a line break or a control character in it; remove that")
    return parts
