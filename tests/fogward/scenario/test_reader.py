import gzip
import unicodedata

import pytest

from fognode.model.site import Site
from fogward.scenario.reader import load_scenario
from protocol.errors import InputError
from protocol.names import MAX_NODES

HEADER = "id,arrival_rate,service_rate,cloud_rtt_ms"
NODES = f"{HEADER}\nDún Laoghaire,620.5,1400,100\n007,180,400,100\n7,0,200,110.25\n"
LINKS = "source,target,rtt_ms\nDún Laoghaire,007,20.5\n7,007,12\n"
SITES = (
    Site(id="Dún Laoghaire", arrival_rate=620.5, service_rate=1400, cloud_rtt_ms=100),
    Site(id="007", arrival_rate=180, service_rate=400, cloud_rtt_ms=100),
    Site(id="7", arrival_rate=0, service_rate=200, cloud_rtt_ms=110.25),
)


@pytest.fixture
def load(tmp_path):
    def load(nodes=NODES, links=None):
        for name, content in (("nodes.csv", nodes), ("links.csv", links)):
            if content is not None:
                (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(tmp_path)

    return load


def triples(scenario):
    links = scenario.links
    return list(zip(links.source.tolist(), links.target.tolist(), links.rtt_ms.tolist(), strict=True))


def continental(text):
    return text.replace(",", ";").replace(".", ",")


def with_header(change):
    return lambda text: change(text.split("\n", 1)[0]) + "\n" + text.split("\n", 1)[1]


SAVINGS = {
    "clean": str,
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", "|"),
    "decimal commas": continental,
    "thousands points": lambda text: continental(text).replace("1400", "1.400"),
    "thousands commas": lambda text: text.replace("1400", '"1,400"'),
    "thousands spaces": lambda text: text.replace("1400", "1\u202f400"),
    "padding": lambda text: text.replace(",", " ,\xa0"),
    "quoted": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines()),
    "title case": with_header(lambda header: header.replace("_", " ").title()),
    "units": with_header(lambda header: header.replace("_ms", " (ms)").replace("_rate", " rate [req/s]")),
    "title": lambda text: 'Survey of 2026; "final", source and id\n\n' + text,
    "sep line": lambda text: "sep=;\n" + continental(text),
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n  \n"),
    "comments": lambda text: text.replace("\n", "\n# a remark\n"),
    "empty columns": lambda text: "".join(f",{line},,\n" for line in text.splitlines()),
    "unknown column": lambda text: text.replace("\n", ',"two\nlines"\n').replace('"two\nlines"', "notes", 1),
    "repeated header": lambda text: text + text.split("\n")[0],
}


@pytest.mark.parametrize("save", SAVINGS.values(), ids=SAVINGS)
def test_every_way_of_saving_gives_the_clean_result(load, save):
    scenario = load(save(NODES), save(LINKS))
    assert scenario.sites == SITES
    assert triples(scenario) == [(0, 1, 20.5), (1, 0, 20.5), (1, 2, 12), (2, 1, 12)]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Müller", "Café"]),
        ("cp1251", ["Москва центр", "Новосибирск вокзал", "Екатеринбург север"]),
        ("cp932", ["東京駅前の基地局", "新宿西口の基地局", "渋谷センター街"]),
    ],
)
def test_a_code_page_is_guessed_aloud(load, encoding, names):
    scenario = load((HEADER + "".join(f"\n{name},1,2,3" for name in names)).encode(encoding))
    assert [site.id for site in scenario.sites] == names
    assert f"read as {encoding}" in scenario.warnings[0]


def test_optional_columns_and_their_defaults(load):
    first, second = load(f"{HEADER},Max Load,workers,can_sleep,area\na,1,2,3,0,4,Yes,x\nb,1,2,3,,,,\n").sites
    assert (first.max_load, first.workers, first.can_sleep, first.area) == (0, 4, True, "x")
    assert type(first.workers) is int
    assert second == Site(id="b", arrival_rate=1, service_rate=2, cloud_rtt_ms=3)


def test_a_near_miss_is_named_and_an_unrelated_column_is_not(load):
    (warning,) = load(f"{HEADER},max_laod,owner\na,1,2,3,4,me\n").warnings
    assert '"max_laod" is ignored; did you mean max_load?' in warning


def test_a_misnamed_links_file_is_pointed_out(load, tmp_path):
    (tmp_path / "link.csv").write_text(LINKS)
    assert "did you mean links.csv" in load().warnings[0]


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ("", "nodes.csv is empty"),
        (HEADER, "line 1: there are no nodes"),
        ("id,arrival_rate,cloud_rtt_ms\na,1,2", "line 1: the column service_rate is missing"),
        ("id,arival_rate,service_rate,cloud_rtt_ms\na,1,2,3", 'if "arival_rate" is meant'),
        ("id,arrival_rate,service_rate,cloud_rtt\na,1,2,3", "check that its values are milliseconds"),
        ("a,1,2,3", "needs a header"),
        (f"{HEADER},ID\na,1,2,3,b", "columns 1 and 5 are both id"),
        (f"{HEADER}\na,1,2,3\n\na,1,2,3", 'line 4: id is "a"; that is a duplicate of line 2'),
        (f"{HEADER}\na,1,2,3\nb,1,2,3\nTotal,2,4,6", 'line 4: id is "Total", a row of totals'),
        (f"{HEADER}\n,1,2,3", "line 2: id is empty"),
        (f'{HEADER}\n"a\nb",1,2,3', "line 2: id has a line break"),
        (f"Title\n{HEADER}\na,1,fast,3", 'line 3: service_rate is "fast"; give requests per second'),
        (f"{HEADER}\na,1,2", "line 2: cloud_rtt_ms is empty"),
        *(
            (f"{HEADER}\na,{cell},2,3", f'line 2: arrival_rate is "{cell}"')
            for cell in ("-1", "NaN", "inf", "1e999", "1e13", "1_0", "0x10", "5%", "1.2.3", "1 2")
        ),
        (f'{HEADER}\na,"1,234",2,3', "may be 1.234 or 1234"),
        (f"{HEADER}\na,1,5,2,3", "line 2: column 5 has no header"),
        (f'{HEADER},notes\na,1,2,3,"open\nb,1,2,3,', "line 2: a quote"),
        (f"{HEADER},workers\na,1,2,3,1.5", 'line 2: workers is "1.5"'),
        (f"{HEADER},lat\na,1,2,3,91", "from -90 to 90"),
        (f"{HEADER},area\na,1,2,3,x\1y", r'line 2: area is "x\u0001y"; give text on one line'),
        (f"{HEADER},can_sleep\na,1,2,3,maybe", "give true or false"),
        (f"{HEADER}\na,\x1b[2J,2,3", r'"\u001b[2J"'),
        (b"PK\x03\x04\0\0", "workbook"),
        (b"\x89PNG\0\1\2" * 9, "not a text file"),
        (gzip.compress(NODES.encode())[:-12], "damaged or cut short"),
        (NODES.encode() + b"caf\xe9,1,2,3", "line 5: UTF-8 is mixed"),
        ("x" * (2 << 20), "a line of over"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_wrong_nodes_are_refused_with_their_place(load, nodes, message):
    with pytest.raises(InputError) as error:
        load(nodes)
    assert "nodes.csv" in str(error.value)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("7,8,1,", 'line 2: target is "8"; that is not an id'),
        ("07,7,1,", 'line 2: source is "07"; that is not an id in nodes.csv; did you mean "007"?'),
        ("7,7,1,", "no link to itself"),
        ("7,007,-1,", 'line 2: rtt_ms is "-1"'),
        ("7,007,1,\n007,7,2,", "line 3: rtt_ms is 2, which conflicts with 1 on line 2"),
        ("7,007,1,true\n7,007,2,true", "line 3: rtt_ms is 2"),
        ("7,007,1,true\n007,7,1,false", "line 3: one_way conflicts with line 2"),
    ],
)
def test_wrong_links_are_refused_with_their_place(load, rows, message):
    with pytest.raises(InputError, match=r"links\.csv") as error:
        load(links="source,target,rtt_ms,one_way\n" + rows)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("", []),
        ("7,007,1,\n007,7,1,\n7,007,1.0,no", [(1, 2, 1), (2, 1, 1)]),
        ("7,007,1,TRUE", [(2, 1, 1)]),
        ("7,007,1,true\n007,7,2,true", [(1, 2, 2), (2, 1, 1)]),
        ("Dún\xa0Laoghaire,7,3,1", [(0, 2, 3)]),
        (unicodedata.normalize("NFD", "Dún Laoghaire,7,3,1"), [(0, 2, 3)]),
    ],
)
def test_each_direction_appears_once(load, rows, expected):
    assert triples(load(links="source,target,rtt_ms,one_way\n" + rows)) == expected


def test_a_doubtful_number_follows_evidence_far_below_it(load):
    rows = "".join(f"n{k};1;2;3\n" for k in range(5000))
    scenario = load(continental(HEADER) + "\na;1.200;2;3\n" + rows + "z;0,5;2;3\n")
    assert scenario.sites[0].arrival_rate == 1200
    assert "read as 1200, not 1.2" in scenario.warnings[0]


def test_size_limits(load, monkeypatch):
    with pytest.raises(InputError, match=f"more than {MAX_NODES:,} rows"):
        load(HEADER + "\na,1,2,3" * (MAX_NODES + 1))
    monkeypatch.setattr("fogward.scenario.links.MAX_LINK_ROWS", 2)
    for save in ("blank rows", "comments", "unknown column"):
        assert len(load(NODES, SAVINGS[save](LINKS)).links) == 4
    with pytest.raises(InputError, match=r"links\.csv has more than 2 rows"):
        load(NODES, LINKS + '"7",007,12')
    with pytest.raises(InputError, match=r"links\.csv has more than 2 rows"):
        load(NODES, LINKS + "7,007,12")


@pytest.mark.parametrize(
    ("manifest", "message"),
    [("format = 2", "upgrade Fogward"), ('format = "x"', "whole number"), ("format", "should read")],
)
def test_another_format_is_refused(load, tmp_path, manifest, message):
    (tmp_path / "scenario.toml").write_text(manifest)
    with pytest.raises(InputError, match=message):
        load()


def test_a_scenario_is_found_by_its_folder_or_its_nodes_file(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        load_scenario(tmp_path / "absent")
    with pytest.raises(InputError, match=r"has no nodes\.csv"):
        load_scenario(tmp_path)
    (tmp_path / "Nodes.CSV").write_text(NODES)
    (tmp_path / "Links.csv").write_text(LINKS)
    for path in (tmp_path, str(tmp_path / "Nodes.CSV")):
        scenario = load_scenario(path)
        assert (scenario.name, scenario.sites, len(scenario.links)) == (tmp_path.name, SITES, 4)
