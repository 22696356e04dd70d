"""The nodes and edges of a file in GraphML, GML or node-link JSON, with their attributes."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from fogward.scenario.tables.documents import Cursor, Expected, TooLongError
from fogward.scenario.tables.markup import MAX_DEPTH, check_xml
from fogward.scenario.tables.text import ZIP, Source, Text, check_size, examine, file_source, quoted
from protocol.errors import InputError
from protocol.names import MAX_NODES

MAX_GRAPH_BYTES = 32 << 20  # unpacked. A graph is held whole, and takes about ten times its size.
MAX_GRAPH_VALUES = 1_000_000
_GML = re.compile(r'(\s*(#.*|\w+\s+("[^"]*"|[\d.]+)))*+\s*graph\s*\[', re.IGNORECASE)
_GML_BRACKET = re.compile(r'"[^"]*"|#.*|([\[\]\n])')
_GML_MISREAD = re.compile(r'("[^"]*")|#.*|(?<![\w.])(?:(\d+)(?=[eE][+-]?\d)|(key)\b)')
_KEY_ATTRIBUTE = re.compile(r"""(attr\.name\s*=\s*["'])key(?=["'])""")
_DECLARATION = re.compile(r"\s*<\?xml[^>]*>")
_NODE_LINK = Expected("node-link JSON", 'an object with a list of "nodes" and a list of "links" or "edges"')

Attributes = dict[str, Any]


@dataclass(frozen=True)
class Graph:
    """`nodes` by the key that edges use. Each of `edges` is its two ends and its attributes."""

    label: str
    nodes: dict[str, Attributes]
    edges: list[tuple[str, str, Attributes]]
    directed: bool
    attributes: Attributes
    warning: str | None = None


def read_graph(path: Path) -> Graph | None:
    """The graph in a file, which is told by its content; None if it holds something else."""
    source = file_source(path)
    read = _reader_of(source)
    if read is None:
        return None
    check_size(source, source.least_bytes, MAX_GRAPH_BYTES)
    graph = read(examine(source, max_bytes=MAX_GRAPH_BYTES))
    if not 0 < len(graph.nodes) <= MAX_NODES:
        raise InputError(f"{path} has {len(graph.nodes):,} nodes; give a graph of 1 to {MAX_NODES:,}")
    return graph


def _reader_of(source: Source) -> Callable[[Text], Graph] | None:
    head = source.head()
    if head.startswith(ZIP):
        return None
    encoding = "utf-16" if head[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    opening = head.decode(encoding, "replace").lstrip()
    if opening.startswith("<") and re.search(r"<(\w+:)?graphml\b", opening):
        return _graphml
    if _GML.match(opening):
        return _gml
    if opening.startswith("{"):
        with source.open() as stream:  # only as much as shows what the first keys are
            start = io.StringIO(stream.read(4 << 20).decode(encoding, "replace"))
        return _node_link if _has_graph_keys(Cursor(start, source.label, _NODE_LINK)) else None
    return None


def _has_graph_keys(cursor: Cursor) -> bool:
    key = ""
    try:
        for key in cursor.keys():  # noqa: SIM118
            if key == "multigraph" or (key in ("nodes", "edges") and cursor.peek() == "["):
                return True
            cursor.value(1 << 20)
    except TooLongError:
        return key in ("links", "graph")
    except InputError:
        pass  # the reader of lists will name the fault
    return False


def _networkx(label: str) -> ModuleType:
    try:
        import networkx
    except ImportError:
        raise InputError(
            f'{label} is a graph, and reading one needs NetworkX; in a clone, run: pip install ".[graph]"'
        ) from None
    return networkx  # type: ignore[no-any-return,unused-ignore]


def _parsed(text: Text, kind: str, parse: Callable[[], Any]) -> Graph:
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = parse()
    except Exception as error:  # NetworkX lets through whatever a wrong value raises
        raise InputError(
            f"{text.source.label} is not valid {kind} ({str(error)[:200]!r}); mend it, or export it again"
        ) from None
    node, edge = (graph.graph.get(f"{part}_default") or {} for part in ("node", "edge"))
    return Graph(
        text.source.label,
        {str(key): node | values for key, values in graph.nodes(data=True)},
        [(str(one), str(other), edge | values) for one, other, values in graph.edges(data=True)],
        graph.is_directed(),
        graph.graph,
        text.warning,
    )


def _blocks(content: str) -> Iterator[str]:
    return (content[start : start + (1 << 20)] for start in range(0, len(content), 1 << 20))


def _graphml(text: Text) -> Graph:
    label, nodes, ends = text.source.label, dict[str, int](), dict[str, int]()
    with text.open() as stream:
        content = stream.read()
    if declared := _DECLARATION.match(content):  # its encoding is no longer true
        content = content[declared.end() :]

    def note(name: str, attributes: dict[str, str], line: int) -> None:
        if name == "node" and attributes.get("id") in nodes:
            raise InputError(
                f"{label} line {line}: the node {quoted(attributes['id'])} is repeated; rename one"
            )
        if name == "node":
            nodes[attributes.get("id", "")] = line
        for end in ("source", "target") if name == "edge" else ():
            ends.setdefault(attributes.get(end, ""), line)

    check_xml(label, _blocks(content), MAX_GRAPH_VALUES, note)
    if unknown := [end for end in ends if end not in nodes]:
        raise InputError(
            f"{label} line {ends[unknown[0]]}: an edge ends at {quoted(unknown[0])}, which is not a node; "
            "correct it, or add the node"
        )
    networkx = _networkx(label)
    # Of parallel edges with one id or one "key", NetworkX would keep only the last.
    content = _KEY_ATTRIBUTE.sub(r"\1edge_key", content)
    parse = partial(networkx.parse_graphml, content, edge_key_type=lambda _: None, force_multigraph=True)
    return _parsed(text, "GraphML", parse)


def _gml(text: Text) -> Graph:
    label, depth, line = text.source.label, 0, 1
    with text.open() as stream:
        content = stream.read()
    for count, mark in enumerate(_GML_BRACKET.finditer(content)):
        depth, line = depth + (mark[1] == "[") - (mark[1] == "]"), line + mark[0].count("\n")
        if depth > MAX_DEPTH:
            raise InputError(f"{label} line {line}: lists are nested more than {MAX_DEPTH} deep, the limit")
        if count > 2 * MAX_GRAPH_VALUES:
            break
    if sum(len(block.split()) for block in _blocks(content)) > 2 * MAX_GRAPH_VALUES:
        raise _too_many_values(label)
    content = _GML_MISREAD.sub(_as_networkx_reads, content)
    # The Topology Zoo repeats labels, and has parallel edges without saying that it is a multigraph.
    opening = _GML.match(content)
    start = opening.end() if opening else 0
    content, networkx = f"{content[:start]} multigraph 1 {content[start:]}", _networkx(label)
    return _parsed(text, "GML", lambda: networkx.parse_gml(content, label=None))


def _as_networkx_reads(token: re.Match[str]) -> str:
    """NetworkX takes 1e-03 for 1 and an attribute e, and refuses repeated keys and blank lines in text."""
    text, mantissa, key = token.groups()
    if text:
        return " ".join(text.splitlines()) + "\n" * text.count("\n")
    return f"{mantissa}.0" if mantissa else "edge_key" if key else ""


def _too_many_values(label: str) -> InputError:
    return InputError(f"{label} holds more than {MAX_GRAPH_VALUES:,} values, the limit; cut the graph down")


def _node_link(text: Text) -> Graph:
    """As NetworkX and D3 write it. In D3's older form, an edge gives the places of its ends in the list."""
    label = text.source.label
    with text.open() as stream:
        if sum(map(stream.read().count, ",[{")) > 2 * MAX_GRAPH_VALUES:
            raise _too_many_values(label)
    with text.open() as stream:
        document = Cursor(stream, label, _NODE_LINK).value(MAX_GRAPH_BYTES)
    listed, links = document.get("nodes"), document.get("links", document.get("edges"))
    if not (isinstance(listed, list) and isinstance(links, list)):
        raise InputError(f"{label} is not valid {_NODE_LINK.kind}; give {_NODE_LINK.advice}")
    nodes: dict[str, Attributes] = {}
    for place, node in enumerate(listed):
        values = node if isinstance(node, dict) else {"id": node}
        key = str(_whole(values.get("id", values.get("name", place))))
        if key in nodes and "id" in values:
            raise InputError(f"{label} node {place + 1}: the id {quoted(key)} is repeated; rename one")
        nodes[f"{key} {place}" if key in nodes else key] = {k: v for k, v in values.items() if k != "id"}
    by_place = (
        {} if any(isinstance(node, dict) and "id" in node for node in listed) else dict(enumerate(nodes))
    )
    pairs = [_ends(label, number, link) for number, link in enumerate(links, 1)]
    if pairs and not any(str(end) in nodes for pair in pairs for end in pair):
        by_place = dict(enumerate(nodes))
    edges = []
    for number, (pair, link) in enumerate(zip(pairs, links, strict=True), 1):
        one, other = (by_place.get(end, str(end)) if type(end) is int else str(end) for end in pair)
        if unknown := [end for end in (one, other) if end not in nodes]:
            raise InputError(
                f"{label} edge {number}: it ends at {quoted(unknown[0])}, which is not a node; "
                "correct it, or add the node"
            )
        edges.append((one, other, link))
    attributes = document.get("graph") if isinstance(document.get("graph"), dict) else {}
    return Graph(label, nodes, edges, document.get("directed") is True, document | attributes, text.warning)


def _ends(label: str, number: int, link: Any) -> tuple[Any, Any]:
    match link:
        case {"source": {"id": one}, "target": {"id": other}}:
            return _whole(one), _whole(other)
        case {"source": one, "target": other} | {"from": one, "to": other}:
            return _whole(one), _whole(other)
    raise InputError(f'{label} edge {number}: it has no "source" and "target"; give it both')


def _whole(key: Any) -> Any:
    """JSON has one kind of number, so the node 7.0 is the node 7."""
    return int(key) if isinstance(key, float) and key.is_integer() else key
