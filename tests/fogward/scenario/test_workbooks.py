import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fogward.scenario.reader import load_scenario
from fogward.scenario.tables import workbook as workbook_module
from protocol.errors import InputError
from tests.fogward.scenario.workbooks import rewritten, workbook

HEADER = ["id", "arrival_rate", "service_rate", "cloud_rtt_ms"]
NODES = [HEADER, ["a", 600, 400, 100], [7, 1.234, 400, 100]]
LINKS = [["source", "target", "rtt_ms"], ["a", 7, 20]]
SHEET = "xl/worksheets/sheet1.xml"
quick = settings(
    max_examples=25,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def test_each_table_may_be_a_workbook(folder):
    scenario = folder(nodes_xlsx=workbook([["A title"], [], *NODES]), links_xlsx=workbook(LINKS))
    assert [(site.id, site.arrival_rate) for site in scenario.sites] == [("a", 600), ("7", 1.234)]
    assert (scenario.links.rtt_ms.tolist(), scenario.warnings) == ([20, 20], ())


def test_one_workbook_may_hold_the_whole_scenario(tmp_path):
    sheets = {
        "About": [["Made in March"]],
        "Links": [[None, "a", 7], ["a", 0, 20], [7, 30, 0]],
        "Nodes": [["id", "cloud_rtt_ms"], ["a", 100], [7, 100]],
        "servers": [["id", "service", "service_rate"], ["a", "web", 400]],
        "demand": [["id", "service", "arrival_rate"], [7, "web", 50]],
        "Old edges": LINKS,
    }
    (tmp_path / "town.xlsx").write_bytes(workbook(sheets))
    scenario = load_scenario(tmp_path / "town.xlsx")
    assert scenario.links.rtt_ms.tolist() == [20, 30]
    assert [(site.arrival_rate, site.service_rate) for site in scenario.sites] == [(0, 400), (50, 0)]
    assert ['sheet "Old edges" is ignored' in warning for warning in scenario.warnings] == [True]


def test_the_sheet_is_found_by_its_header_and_a_rival_is_named(folder):
    def hide(book):
        book["Draft"].sheet_state = "hidden"

    sheets = {"Notes": [["id"]], "Draft": NODES[:2], "2026": NODES, "2027": NODES[:2]}
    scenario = folder(nodes_xlsx=workbook(sheets, hide))
    assert len(scenario.sites) == 2
    assert 'only the sheet "2026" was read, not "2027"' in scenario.warnings[0]


def test_a_csv_file_wins_aloud(folder):
    scenario = folder(nodes_xlsx=workbook(NODES), nodes_csv=",".join(HEADER) + "\nz,1,2,3")
    assert scenario.sites[0].id == "z"
    assert "nodes.xlsx is ignored" in scenario.warnings[0]


def test_formats_and_merged_cells_keep_their_meaning(folder):
    def format_cells(book):
        sheet = book.active
        sheet["A3"].number_format, sheet["E2"].number_format = "000", "0%"
        sheet.merge_cells("E2:E3")

    rows = [[*HEADER, "max_load"], [*NODES[1], 0.8], NODES[2]]
    sites = folder(nodes_xlsx=workbook(rows, format_cells)).sites
    assert [(site.id, site.max_load) for site in sites] == [("a", 320), ("007", 320)]


def test_a_formula_gives_its_saved_result_or_is_refused(folder):
    content = workbook([[*HEADER, "max_load"], [*NODES[1], "=C2*0.5"]])
    with pytest.raises(InputError, match="row 2: the formula in E2 has no saved result"):
        folder(nodes_xlsx=content)
    saved = rewritten(content, SHEET, lambda xml: xml.replace("</f>", "</f><v>200</v>", 1))
    assert folder(nodes_xlsx=saved).sites[0].max_load == 200


def test_a_wrong_stated_size_loses_no_row(folder):
    content = rewritten(workbook(NODES), SHEET, lambda xml: xml.replace('ref="A1:D3"', 'ref="A1:A1"'))
    assert len(folder(nodes_xlsx=content).sites) == 2


def test_a_fault_is_placed_by_sheet_and_row(folder):
    content = workbook({"Notes": [["two\nlines"]], "Sites": [["two\nlines"], HEADER, ["a", "#DIV/0!", 1, 1]]})
    with pytest.raises(InputError, match='sheet "Sites" row 3: arrival_rate is "#DIV/0!"'):
        folder(nodes_xlsx=content)


def added(xml):
    return lambda old: old.replace("</sheetData>", xml + "</sheetData>")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (added(" " * (3 << 20)), "more than 2 MiB when unpacked"),
        (added("<a>" * 100 + "</a>" * 100), "nested more than 64 deep"),
        (added("<row>" + "<c/>" * 300_001 + "</row>"), "more cells in one row"),
        (added('<row r="999999999"><c><v>1</v></c></row>'), "spreads past the limit"),
        (added("".join(f'<row r="{k}"><c r="XFD{k}"/></row>' for k in range(4, 99))), "spreads past"),
        (lambda xml: '<!DOCTYPE w [<!ENTITY a "aaaa">]>' + xml, "declares XML entities"),
        (lambda xml: xml[:-30], "not valid XML"),
        (lambda xml: xml.replace("<v>600</v>", "<v>x</v>"), "cannot be read as an .xlsx"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_workbook_that_swells_or_is_damaged_is_refused(folder, monkeypatch, change, message):
    monkeypatch.setattr(workbook_module, "MAX_WORKBOOK_BYTES", 2 << 20)
    monkeypatch.setattr(workbook_module, "_MAX_ROWS", 1000)
    with pytest.raises(InputError, match=r"nodes\.xlsx") as error:
        folder(nodes_xlsx=rewritten(workbook(NODES), SHEET, change))
    assert message in str(error.value)


def test_an_old_workbook_is_named_as_one(folder):
    with pytest.raises(InputError, match=r"\.xls workbook"):
        folder(nodes_csv=b"\xd0\xcf\x11\xe0" + bytes(100))


names = st.text('abÜ東,;"|# 7', min_size=1, max_size=6).map(lambda text: f"n{text}x")
rates = st.integers(0, 10**9).map(lambda n: n / 1000)


@quick
@given(st.dictionaries(names, st.tuples(rates, rates, rates), min_size=1, max_size=5))
def test_any_sites_come_back_from_a_workbook(folder, rows):
    sites = folder(nodes_xlsx=workbook([HEADER, *([name, *values] for name, values in rows.items())])).sites
    assert {site.id: (site.arrival_rate, site.service_rate, site.cloud_rtt_ms) for site in sites} == rows


@quick
@given(
    st.sampled_from([SHEET, "xl/workbook.xml", "xl/styles.xml"]),
    st.floats(0, 1),
    st.text('<>"/r19', max_size=2),
)
def test_a_damaged_workbook_is_read_or_refused(folder, part, where, junk):
    def damage(xml):
        return xml[: int(where * len(xml))] + junk + xml[int(where * len(xml)) + 1 :]

    try:
        assert folder(nodes_xlsx=rewritten(workbook(NODES), part, damage)).sites
    except InputError as error:
        assert "nodes.xlsx" in str(error)
