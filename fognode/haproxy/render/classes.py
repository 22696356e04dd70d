"""Telling services and classes of traffic apart, in HAProxy's language."""

from fognode.config.matching import Match
from fognode.haproxy.names import Namespace, key_of
from fognode.haproxy.render.language import let, quoted, test


def matching(name: str, match: Match) -> tuple[list[str], list[str]]:
    """The lines that define some ACLs, and the names of those that must all hold."""
    host = "req.hdr(host),field(1,:) -i -m"
    lines = [
        f"acl {name}.host {host} {'end' if each[0] == '*' else 'str'} -- {quoted(each.removeprefix('*'))}"
        for each in match.hosts
    ]
    if match.path_prefix:
        lines.append(f"acl {name}.path path -m beg -- {quoted(match.path_prefix)}")
    if match.header:
        wanted = f"-i -m str -- {quoted(match.value)}" if match.value else "-m found"
        lines += [f"acl {name}.header req.{fetch}({match.header}) {wanted}" for fetch in ("hdr", "fhdr")]
    return lines, list(dict.fromkeys(line.split()[1] for line in lines))


def classify(ns: Namespace) -> list[str]:
    """Set txn.class to the place of the first class that matches."""
    lines = []
    for place, match in enumerate(_told_apart(ns).values()):
        acls, conditions = matching(f"class{place}", match)
        lines += [*acls, let("txn.class,ifnotexists", f"int({place})", *conditions)]
    return lines


def label_request(ns: Namespace, variable: str) -> list[str]:
    """Set `variable` to the key of the request's service and class. It follows `classify`."""
    return [
        let(variable, f"str({key_of(label)})", *[is_class(place)] * bool(_told_apart(ns)))
        for place, label in enumerate(ns.service.labels)
    ]


def count_classes(ns: Namespace) -> list[str]:
    counters = (f"proc.{ns.of_class(name)}" for name in _told_apart(ns))
    return [let(name, f"var({name}),add(1)", is_class(place)) for place, name in enumerate(counters)]


def is_class(place: int) -> str:
    return test("var(txn.class)", f"eq {place}")


def _told_apart(ns: Namespace) -> dict[str, Match]:
    """A service's only class needs no rules."""
    return {own.name: match for match, own in ns.service.classes} if len(ns.service.classes) > 1 else {}
