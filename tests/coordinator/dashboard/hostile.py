"""Names that would be markup, template fields or an object's own properties, if taken for more than text."""

from msgspec import structs

from fogward.scenario.model import Scenario
from tests.networks.small import small_network

NAMES = ["<b>x</script>", '"><img src=x onerror=alert(1)><!-- $script', "__proto__"]
AREA = "</title><i>&amp;"


def hostile_network():
    small = small_network()
    sites = (structs.replace(site, id=name, area=AREA) for site, name in zip(small.sites, NAMES, strict=True))
    return Scenario(AREA, tuple(sites), small.links)


def assert_names_are_text(tab):
    tab.names.first.wait_for()
    assert sorted(tab.names.all_text_contents()) == sorted(NAMES)
    assert tab.row(NAMES[0])["Area"] == AREA
    tab.names.get_by_text(NAMES[0], exact=True).click()
    assert tab.detail.get_by_role("heading", level=2).text_content() == NAMES[0]
    assert sorted(tab.detail.locator(".site").all_text_contents()) == sorted(NAMES[1:])
    tab.page.keyboard.press("Escape")
    assert tab.sites_on_map().keys() == set(NAMES)
    assert tab.page.locator("img, i, b:not(.histogram b)").count() == 0
