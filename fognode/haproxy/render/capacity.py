"""How a proxy tells its neighbours of its server's `Capacity`, in a header of each health check's answer."""

from fognode.haproxy.names import CAPACITY_HEADER, Namespace
from fognode.haproxy.render.language import CHECK, let
from fognode.model.capacity import Capacity, Margin
from fognode.model.site import MAX_WORKERS
from fognode.routing.inputs import MANY, SECONDS

# What each field is multiplied by, to make a whole number, and the most of it that is believed.
_FIELDS = {
    "seconds": (SECONDS, 1e5),
    "workers": (1, MAX_WORKERS),
    "batch_gain": (1000, MAX_WORKERS),
    "load": (1000, 1e12),
    "cap": (1000, 1e12),
}
_MARGINS = [f"margin.{name}" for name in Margin.__struct_fields__]  # the map has these already


def capacity_entries(capacity: Capacity) -> dict[str, int]:
    """For the map."""
    return {
        f"capacity.{name}": round(unit * min(getattr(capacity, name), most))
        for name, (unit, most) in _FIELDS.items()
    }


def tell_capacity(ns: Namespace) -> str:
    """The end of an `http-request return`."""
    fields = [ns.setting(f"capacity.{name}") for name in _FIELDS] + [ns.setting(it, 1000) for it in _MARGINS]
    return f"hdr {CAPACITY_HEADER} " + "/".join(f"%[{each}]" for each in fields)


def hear_capacity(link: str) -> list[str]:
    values = "str(0)", f"res.hdr({CAPACITY_HEADER}),bytes(0,150)"
    return [let(f"proc.{link}.capacity", value, phase=CHECK) for value in values]


def read_capacity(header: str) -> Capacity | None:
    """None if the neighbour offers no server, or is sealed."""
    words, rest = header.split("/")[: len(_FIELDS)], header.split("/")[len(_FIELDS) :][: len(_MARGINS)]
    if len(words) < len(_FIELDS) or not all(word.isdecimal() for word in words):
        return None
    told = {
        name: min(int(word) / unit, most)
        for word, (name, (unit, most)) in zip(words, _FIELDS.items(), strict=True)
    }
    workers = int(told.pop("workers"))
    if told["batch_gain"] < 1 or (told["seconds"] and not workers):
        return None
    factors = [min(int(word), MANY) / 1000 for word in rest if word.isdecimal()]
    margin = Margin(*factors) if len(factors) == len(_MARGINS) else Margin()  # an earlier release tells none
    return Capacity(workers=workers, margin=margin, **told)
