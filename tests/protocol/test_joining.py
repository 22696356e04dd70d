import pytest

from protocol.errors import InputError
from protocol.joining import Token
from protocol.keys import KeyPair

TOKEN = Token(("hub.example.net:5570", "[::1]:5571"), bytes(range(32)), KeyPair.of(bytes(range(1, 33))))


@pytest.mark.parametrize("paste", ["{}{}", " '{}{}'\r\n", "“{}{}”", "{}\n  {}"])
def test_a_token_survives_being_pasted(paste):
    assert Token.parse(paste.format(TOKEN.text()[:60], TOKEN.text()[60:])) == TOKEN


def test_every_cut_of_a_token_is_refused():
    for length in range(len(TOKEN.text())):
        with pytest.raises(InputError, match=r"cut off|not a token"):
            Token.parse(TOKEN.text()[:length])
