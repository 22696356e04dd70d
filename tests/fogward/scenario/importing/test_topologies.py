import gzip
import json
import sys

import networkx as nx
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fogward
from fogward.scenario.importing import graph_files
from protocol.errors import InputError

seeded = settings(
    max_examples=30,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def node_link(graph):
    nodes = [{"id": key, **values} for key, values in graph.nodes(data=True)]
    links = [{"source": one, "target": other, **values} for one, other, values in graph.edges(data=True)]
    return json.dumps({"directed": graph.is_directed(), "graph": graph.graph, "nodes": nodes, "links": links})


FORMATS = {
    "GraphML": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "GML": lambda graph: "\n".join(nx.generate_gml(graph)),
    "JSON": node_link,
}
every_format = pytest.mark.parametrize("save", FORMATS.values(), ids=FORMATS)


def pair(**edge):
    """Two nodes a degree apart on a meridian, which is 111.195 km."""
    graph = nx.Graph()
    graph.add_nodes_from(
        [("a", {"Latitude": 50.0, "Longitude": 8.0}), ("b", {"Latitude": 51.0, "Longitude": 8.0})]
    )
    graph.add_edge("a", "b", **edge)
    return graph


def times(done):
    links = done.scenario.links
    return {
        (done.ids[s], done.ids[t]): rtt
        for s, t, rtt in zip(links.source, links.target, links.rtt_ms, strict=True)
    }


@every_format
@pytest.mark.parametrize(
    ("edge", "options", "rtt_ms"),
    [
        ({}, "", 1.11195),
        ({}, "--rtt-ms 2 --ms-per-km 0.1", 13.1195),
        ({"dist": 150}, "", 1.5),
        ({"length": 150_000}, "", 1.5),
        ({"length": 3}, "", 1.11195),
        ({"rtt_ms": 7, "dist": 150}, "", 7),
        ({"latency": 0.007}, "--latency-unit s", 7),
        ({"delay": "3.5ms"}, "", 7),
    ],
)
def test_round_trips_come_from_attributes_or_distance(run_import, save, edge, options, rtt_ms):
    done = run_import(save(pair(**edge)), *options.split())
    assert times(done) == pytest.approx({("a", "b"): rtt_ms, ("b", "a"): rtt_ms}, abs=1e-4)
    assert [(site.lat, site.lon) for site in done.scenario.sites] == [(50, 8), (51, 8)]


@every_format
@seeded
@given(
    st.booleans(), st.lists(st.tuples(*[st.sampled_from(["a", "Köln", "<&>", "7"])] * 2, st.integers(1, 99)))
)
def test_any_graph_keeps_its_own_edges(run_import, save, directed, edges):
    graph = nx.MultiDiGraph() if directed else nx.MultiGraph()
    graph.add_node("alone")
    graph.add_weighted_edges_from(edges, "rtt_ms")
    ways = edges if directed else edges + [(other, one, rtt) for one, other, rtt in edges]
    done = run_import(save(graph))
    assert done.ids == list(graph)
    assert times(done) == {(a, b): rtt for a, b, rtt in sorted(ways, key=lambda way: -way[2]) if a != b}


@every_format
@seeded
@given(st.floats(0, 1), st.integers(0, 12), st.text('[]{}<>"-9e ', max_size=2))
def test_a_damaged_graph_is_read_or_refused(run_import, save, where, cut, junk):
    text = save(pair(rtt_ms=7))
    at = int(where * len(text))
    try:
        assert run_import(text[:at] + junk + text[at + cut :]).ids
    except InputError as error:
        assert "sites" in str(error)


def test_a_node_with_no_position_is_kept_and_reported(run_import):
    graph = pair()
    graph.add_edge("b", "peer")
    graph.nodes["peer"].update(service_rate=50, arrival_rate=5)
    done = run_import(gzip.compress(FORMATS["GraphML"](graph).encode()))
    site = done.scenario.sites[2]
    assert (site.lat, site.service_rate, site.arrival_rate) == (None, 50, 5)
    assert times(done)["b", "peer"] == times(done)["a", "b"]
    assert 'no position, kept as sites that no map shows: "peer"' in str(done.report["notes"]["read"])


def test_the_zoos_habits_are_accepted(run_import):
    nodes = "".join(f'node [ id {k} label "{name}" ]\n' for k, name in enumerate(["Zürich", "None", "None"]))
    done = run_import(f'Creator "x"\ngraph [\n{nodes}' + "edge [ source 0 target 2 ]\n" * 2 + "]")
    assert set(times(done)) == {("Zürich", "None-2"), ("None-2", "Zürich")}


def test_edges_may_give_the_places_of_their_ends(run_import):
    done = run_import(
        json.dumps({"links": [{"source": 1, "target": 0}], "nodes": [{"name": "a"}, {"name": "b"}]})
    )
    assert times(done) == {("a", "b"): 20, ("b", "a"): 20}


@pytest.mark.parametrize(
    ("places", "lat"),
    [(([8, 50], [8, 51]), 50), (([0.1, -0.4], [1, 0.2]), None), (([8, 50], [640, 480]), None)],
)
def test_the_layout_of_a_drawing_is_no_position(run_import, places, lat):
    graph = nx.path_graph(2)
    nx.set_node_attributes(graph, dict(enumerate(places)), "pos")
    assert run_import(node_link(graph)).scenario.sites[0].lat == lat


@pytest.mark.parametrize(
    ("demands", "expected"),
    [
        ({"a": {"b": 3}, "b": {"a": 1}}, [450, 150, 0]),
        ({"a": {"b": 2, "c": 1}}, [300, 200, 100]),
        ([{"source": "a", "target": "b", "value": 2}], [300, 300, 0]),
    ],
)
def test_demands_give_the_proportions(run_import, demands, expected):
    graph = nx.path_graph("abc")
    graph.graph["demands"] = demands
    assert run_import(node_link(graph)).demand == expected


def test_choosing_sites_keeps_the_edges_among_them(run_import):
    graph = pair(rtt_ms=7)
    graph.add_node("far", Latitude=10.0, Longitude=8.0)
    graph.add_edge("a", "far")
    assert times(run_import(node_link(graph), "--bbox", "49,7,52,9")) == {("a", "b"): 7, ("b", "a"): 7}


GRAPHML = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph>\n{}</graph></graphml>'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (node_link(pair(latency=7)), '"latency" does not say what unit'),
        (node_link(pair(rtt_ms=-7)), 'edge 1: rtt_ms is "-7"'),
        (node_link(pair()).replace('"target": "b"', '"target": "z"'), 'edge 1: it ends at "z"'),
        (node_link(pair()).replace('"graph": {}', '"demands": {"a": {"z": 1}}'), "is not a node"),
        ('{"nodes": [' + "[" * 100_000, "nested too deeply"),
        ('{"nodes": [' + "[]," * 2000, "more than 1,000 values"),
        (GRAPHML.format('<node id="a"/><edge source="a" target="z"/>'), 'line 2: an edge ends at "z"'),
        (GRAPHML.format('<node id="a"/><node id="a"/>'), 'line 2: the node "a" is repeated'),
        (GRAPHML.format(""), "has 0 nodes"),
        (GRAPHML.format("<a>" * 99), "nested more than 64 deep"),
        (GRAPHML.format("<a/>" * 1001), "more than 1,000 elements"),
        ('<!DOCTYPE g [<!ENTITY a "aa">]>' + GRAPHML.format("&a;"), "declares XML entities"),
        ("graph [ " + "a [ " * 99, "nested more than 64 deep"),
        ("graph [ node [ id 0 ] edge [ source 0 target 9 ] ]", "not valid GML"),
        (gzip.compress(b"graph [" + b" " * (2 << 20)), "more than 1 MiB when unpacked"),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "gzip",
)
def test_a_graph_that_cannot_be_used_says_why(run_import, monkeypatch, tmp_path, content, message):
    monkeypatch.setattr(graph_files, "MAX_GRAPH_BYTES", 1 << 20)
    monkeypatch.setattr(graph_files, "MAX_GRAPH_VALUES", 200_000 if "deeply" in message else 1000)
    with pytest.raises(InputError, match="sites") as error:
        run_import(content)
    assert message in str(error.value)
    assert not (tmp_path / "out").exists()


def test_the_missing_extra_is_named(run_import, monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(InputError, match=r"pip install .*\[graph\]"):
        run_import("graph [ node [ id 0 ] ]")


@pytest.mark.parametrize("option", ["--links nearest", "--radius-m 5", "--latency x"])
def test_options_that_would_replace_the_edges_are_refused(run_import, option):
    assert run_import(node_link(pair()), *option.split()).status == 2


def published(path):
    """Each edge by the names of its ends, read without Fogward."""
    if path.suffix == ".json":
        data = json.loads(path.read_text())
        return [
            (data["nodes"][e["source"]]["name"], data["nodes"][e["target"]]["name"]) for e in data["edges"]
        ]
    graph = nx.read_gml(path, label="id") if path.suffix == ".gml" else nx.read_graphml(path)
    return [(graph.nodes[one]["label"], graph.nodes[other]["label"]) for one, other in graph.edges()]


@pytest.mark.parametrize("name", ["Geant2012.graphml", "Abilene.gml", "germany50.json"])
def test_published_topologies_keep_their_edges_and_run_to_a_certified_plan(run_import, shared, name):
    path = shared / "data" / "topologies" / name
    done = run_import(path)
    assert set(times(done)) == {way for edge in published(path) for way in (edge, edge[::-1])}
    assert fogward.solve(done.scenario).status == "optimal"


@pytest.mark.parametrize(
    "edges",
    [
        "edge [ source 0 target 1 rtt_s 2e-03 ]",
        'edge [ source 0 target 1 rtt_s 0.2E-2 ] # 1e3 "\n',
        'edge [ source 0 target 1 note "two\n\nlines" rtt_ms 2 ]',
        "edge [ source 0 target 1 key 0 rtt_ms 2 ] edge [ source 0 target 1 key 0 rtt_ms 9 ]",
    ],
)
def test_gml_as_other_programs_write_it(run_import, edges):
    done = run_import(f'graph [ node [ id 0 label "key 1e3" ] node [ id 1 label "b" ]\n{edges} ]')
    assert times(done) == {("key 1e3", "b"): 2, ("b", "key 1e3"): 2}


@pytest.mark.parametrize("edge", ['<edge id="e" {}>', '<edge {}><data key="k">0</data>'])
def test_parallel_edges_of_one_name_are_all_read(run_import, edge):
    opening = edge.format('source="a" target="b"')
    done = run_import(
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
        '<key id="k" for="edge" attr.name="key" attr.type="int"/>'
        '<key id="t" for="edge" attr.name="rtt_ms" attr.type="int"/>'
        '<graph edgedefault="undirected"><node id="a"/><node id="b"/>'
        + "".join(f'{opening}<data key="t">{ms}</data></edge>' for ms in (2, 9))
        + "</graph></graphml>"
    )
    assert times(done) == {("a", "b"): 2, ("b", "a"): 2}


def test_demands_may_go_by_the_nodes_names(run_import):
    graph = nx.DiGraph([(0, 1)])
    nx.set_node_attributes(graph, {0: "a", 1: "b"}, "name")
    graph.graph["demands"] = [
        {"source": "a", "target": "b", "demandValue": 3},
        {"source": "b", "target": "a", "demandValue": 1},
    ]
    assert run_import(node_link(graph)).demand == [300, 100]
