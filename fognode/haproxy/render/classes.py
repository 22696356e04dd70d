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


def classify(ns: Namespace, *, label_in: str | None = None, counts: bool = False) -> list[str]:
    """Set txn.class to the place of the first class that matches, and `label_in` to the key of its label."""
    lines, has_several = [], len(ns.service.classes) > 1
    for place, ((match, _), label) in enumerate(zip(ns.service.classes, ns.service.labels, strict=True)):
        is_this, counter = [is_class(place)] * has_several, f"proc.{ns.of_class(label.class_)}"
        if has_several:
            acls, conditions = matching(f"class{place}", match)
            lines += [*acls, let("txn.class,ifnotexists", f"int({place})", *conditions)]
            lines += [let(counter, f"var({counter}),add(1)", *is_this)] * counts
        if label_in is not None:
            lines.append(let(label_in, f"str({key_of(label)})", *is_this))
    return lines


def is_class(place: int) -> str:
    return test("var(txn.class)", f"eq {place}")
