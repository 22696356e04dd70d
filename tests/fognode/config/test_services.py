"""[[services]] in node.toml."""

import pytest

from fognode.config.configuration import read_configuration
from protocol.errors import InputError

HEAD = f"""id = "a"
coordinator = "127.0.0.1:1"
coordinator_key = "{"ab" * 32}"
workers = 4
cloud_price = 2
[proxy]
listen = "127.0.0.1:8000"
directory = "/tmp/unused"
"""
DETECT = '[[services]]\nname = "detect"\npath_prefix = "/detect/"\nservice = "127.0.0.1:9000"\n'


@pytest.fixture
def read(tmp_path):
    def parse(text):
        (tmp_path / "node.toml").write_text(HEAD + text)
        return read_configuration(tmp_path / "node.toml")

    return parse


def test_what_describes_a_service_is_the_default_ones_or_else_everyones(read):
    assert {name: own.values.workers for name, own in read(DETECT).services.items()} == {"detect": 4}
    both = read('cloud = "127.0.0.1:9001"\n' + DETECT).services
    assert [
        (name, own.values.workers, own.values.proxy.cloud, own.values.cloud_price)
        for name, own in both.items()
    ] == [
        ("detect", None, None, 2),
        ("default", 4, "127.0.0.1:9001", 2),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DETECT * 2, "'detect' is listed twice"),
        (DETECT + 'listen = "127.0.0.1:1"', "listen"),
        (DETECT + 'hosts = ["https://a.net"]', "hosts"),
        (DETECT + 'cloud = "nowhere"', "service 'detect': .* cloud is 'nowhere'"),
        (DETECT + "serve_price = -1", "serve_price"),
        (DETECT + '[[services.classes]]\nname = "c"\nheader = "X\\nY: z"', "header"),
        ('[[services]]\nname = "lost"', "service 'lost': .* nowhere to send"),
        ("".join(DETECT.replace('"detect"', f'"s{k}"') for k in range(65)), "at most 64"),
    ],
)
def test_a_wrong_table_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_rule_that_can_never_match_gets_a_warning(read):
    later = DETECT.replace('"detect"', '"faces"').replace("/detect/", "/detect/faces/")
    classes = "".join(
        f'[[services.classes]]\nname = "{n}"\nheader = "{h}"\n'
        for n, h in (("any", "X-C"), ("one", "x-c: 1"))
    )
    assert not read(later + DETECT).warnings
    service, own = read(DETECT + later + classes).warnings
    assert "'faces' can never match, as 'detect'" in service and "'one' can never match, as 'any'" in own
