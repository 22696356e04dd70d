"""`fognode.routing.prompts` in HAProxy: hashing a prompt, and remembering which server has read it.

A request can store only one key in a table, so each part of a prompt has a table of its own. A key is a
32-bit hash of that part and the destination, and leads to the id of the replica. The model is left out:
OpenAI's client puts it last, where a growing conversation pushes it out of the buffer.
"""

from fognode.haproxy.names import RETRY_HEADER, Namespace
from fognode.haproxy.render.kinds import in_json, replaced
from fognode.haproxy.render.language import (
    has_header,
    is_set,
    let,
    quoted,
    section,
    test,
    when,
)
from fognode.haproxy.render.script import acl, variable
from fognode.model.measurements import Destination
from fognode.routing.expression import Condition, Number, Scope
from fognode.routing.prompts import PREFIXES, unread_bytes
from protocol.names import digest

SIZE, IDLE_MINUTES = 20_000, 30  # of each table, for a site. A full one drops its longest idle

_CONVERSATION = "conversation"
_PARTS = (_CONVERSATION, *(f"prefix{length}" for length in PREFIXES))

TABLES = section(
    "peers prompts",
    [
        "disabled",
        *(f"table {part} type integer size {SIZE} expire {IDLE_MINUTES}m store server_id" for part in _PARTS),
    ],
)

IS_PROMPT = is_set("txn.prompt_bytes")

# The routes of OpenAI, Anthropic, Ollama and llama.cpp that take a prompt.
_ROUTES = r"/(completions?|responses|messages|chat|generate)/?$"
# Up to the end of the user's first message; or where there are no messages, the start.
_OPENING = r"(?s)^(.*?\x22user\x22[^}]{0,2000}|(?!.*\x22role\x22).{1,1000}).*"


def describe() -> list[str]:
    """After `kinds.describe`. What comes before the prompt may change from turn to turn, and is left out."""
    has_prompt, up_to_prompt = in_json(r"\x22(messages|prompt|input)\x22\s*:")
    return [
        let("txn.prompt_bytes", "int(0)"),
        let(
            "txn.prompt_bytes",
            "var(txn.bytes)",
            "METH_POST",
            f"{{ path -m reg {quoted(_ROUTES)} }}",
            has_prompt,
        ),
        let("txn.prompt", f"req.body,{replaced(up_to_prompt, '')}", IS_PROMPT),
        let(f"txn.{_CONVERSATION}", "var(txn.prompt)," + replaced(_OPENING, r"\1") + ",xxh32"),
        *(
            let(
                f"txn.{part}",
                f"var(txn.prompt),bytes(0,{length}),xxh32",
                f"{{ var(txn.prompt) -m len ge {length} }}",
            )
            for part, length in zip(_PARTS[1:], PREFIXES, strict=True)
        ),
        "http-request unset-var(txn.prompt)",
    ]


def note_continued(ns: Namespace) -> list[str]:
    """After `describe`. It matters only where prompts are cached."""
    known = (
        f"{{ {_key(ns, to, _CONVERSATION)},in_table(prompts/{_CONVERSATION}) -m bool }}"
        for to in ns.destinations
    )
    return [let("txn.continued", ns.setting("prompts"), each) for each in known]


def unread_at(ns: Namespace, destination: Destination) -> Number:
    def has(part: str) -> Condition:
        return acl(f"{{ {_key(ns, destination, part)},in_table(prompts/{part}) -m bool }}", Scope.DESTINATION)

    return unread_bytes(variable("txn.prompt_bytes"), [*map(has, _PARTS[1:])], has(_CONVERSATION))


def reader(ns: Namespace, destination: Destination) -> str:
    """The id of the replica that last served the request's conversation there."""
    return f"{_key(ns, destination, _CONVERSATION)},table_server_id(prompts/{_CONVERSATION})"


def remember(ns: Namespace, destination: Destination) -> list[str]:
    """For a backend, after any other `stick` rule: HAProxy heeds only eight."""
    served = IS_PROMPT, test("status", "lt 400"), f"!{has_header(RETRY_HEADER, 'res')}"
    return [
        when(f"stick store-response {_key(ns, destination, part)} table prompts/{part}", *served)
        for part in _PARTS
    ]


def close_after() -> str:
    """For the service's backend. llama.cpp closes a connection after a stream, with no warning."""
    return when("http-request set-header Connection close", IS_PROMPT)


def _key(ns: Namespace, destination: Destination, part: str) -> str:
    return f"var(txn.{part}),add({int(digest(ns.backend(destination))[:8], 16)})"
