"""`fogward demo`: a service to put Fogward in front of, and users to call it."""

import asyncio
import math
from collections import Counter
from contextlib import AsyncExitStack
from random import Random
from typing import Annotated

import click
from msgspec import Meta, Struct
from rich.console import Console

from fognode.config.addresses import parse_address
from fognode.model.site import Milliseconds, Watts, Workers
from fogward.cli.output import deliver, json_option
from fogward.experiments.demo.plug import STATUS_PATH, SimulatedPlug
from fogward.experiments.demo.service import DemoService, serving
from fogward.experiments.demo.stopping import run_until_stopped
from fogward.experiments.demo.users import Reply, by_day, send_all, shifting_calls
from protocol.errors import FogwardError, InputError
from protocol.runtime.validation import validated

PATIENCE_SECONDS = 30.0

_Seconds = Annotated[float, Meta(gt=0, le=1e9, description="a number of seconds above 0")]
_Rate = Annotated[float, Meta(gt=0, le=10_000, description="requests per second, up to 10000")]


class _Service(Struct):
    """The options of the demo service, with their ranges."""

    service_rate: _Rate | None
    workers: Workers
    delay_ms: Milliseconds
    idle_w: Watts
    wake_seconds: _Seconds


class _Demand(Struct):
    """The options of the demo users, with their ranges."""

    rate: _Rate
    swing: Annotated[float, Meta(ge=0, le=1, description="a share from 0 to 1")]
    period: _Seconds
    day: _Seconds | None
    seconds: _Seconds | None


@click.group()
def demo() -> None:
    """Run a demo service, or demand for one.

    \b
    Example:
      fogward demo serve --name centre --service-rate 80
      fogward demo demand http://127.0.0.1:9000/ --rate 40 --seconds 10
    """


@demo.command()
@click.option("--name", default="demo", show_default=True, help="What each response says answered it.")
@click.option("--listen", default="127.0.0.1:9000", show_default=True, metavar="HOST:PORT")
@click.option("--service-rate", type=float, help="Requests/s that it can serve.  [default: no limit]")
@click.option("--workers", default=1, show_default=True, help="Requests that it serves at once.")
@click.option("--delay-ms", default=0.0, help="Added to every response, as distance would be.")
@click.option("--steady", is_flag=True, help="Equal service times instead of exponential ones.")
@click.option(
    "--simulated-plug", metavar="HOST:PORT", help="Also be a Shelly plug here, which meters and switches it."
)
@click.option("--idle-w", default=40.0, show_default=True, help="What that plug reads when it is idle.")
@click.option("--wake-seconds", default=5.0, show_default=True, help="From switching it on until it serves.")
def serve(name: str, listen: str, steady: bool, simulated_plug: str | None, **given: float | None) -> None:
    """Answer every request after a wait in a queue. /healthz skips the queue.

    \b
    Example:
      fogward demo serve --name centre --listen 127.0.0.1:9000 --service-rate 80
    """
    address, chosen, random = parse_address(listen, "--listen"), validated(given, _Service), Random()
    plug_address = None if simulated_plug is None else parse_address(simulated_plug, "--simulated-plug")
    plug = None if plug_address is None else _plug(name, chosen)
    service = DemoService(
        name,
        chosen.service_rate,
        lambda _: 1.0 if steady else random.expovariate(1),
        chosen.workers,
        chosen.delay_ms / 1000,
        plug,
    )

    async def serve_for_ever() -> None:
        async with service.serving(address), AsyncExitStack() as stack:
            if plug and plug_address:
                await stack.enter_async_context(serving(plug.handle, plug_address))
                url = f"http://{plug_address}{STATUS_PATH}?id=0"
                click.echo(f"{name} has a simulated plug, whose watts are made up, at {url}", err=True)
            click.echo(f"{name} is serving on http://{address}/", err=True)
            await asyncio.Event().wait()

    run_until_stopped(serve_for_ever())


def _plug(name: str, chosen: _Service) -> SimulatedPlug:
    if chosen.service_rate is None:
        raise InputError("--simulated-plug draws by how busy the service is; give --service-rate too")

    def tell(on: bool) -> None:
        click.echo(f"the simulated plug of {name} is switched {'on' if on else 'off'}", err=True)

    return SimulatedPlug(chosen.idle_w, chosen.service_rate, chosen.wake_seconds, tell)


@demo.command()
@click.argument("urls", nargs=-1, required=True, metavar="URL...")
@click.option("--rate", default=10.0, show_default=True, help="Mean requests/s to each URL.")
@click.option("--swing", default=0.0, help="The share by which each rate rises and falls, the URLs in turn.")
@click.option("--period", default=120.0, show_default=True, help="Seconds from one peak to the next.")
@click.option("--day", type=float, help="Seconds from noon to noon. Demand falls to a tenth at midnight.")
@click.option("--seconds", type=float, help="How long to go on.  [default: until stopped]")
@json_option
def demand(urls: tuple[str, ...], json_target: str | None, **given: float | None) -> None:
    """Send GET requests at random times, and count who answered.

    \b
    Example:
      fogward demo demand http://127.0.0.1:8000/ --rate 40 --swing 0.8 --seconds 60
    """
    chosen = validated(given, _Demand)
    for url in urls:
        if not url.startswith(("http://", "https://")):
            raise InputError(f"{url!r} is not a URL; give one such as http://127.0.0.1:8000/")
    served_by, errors, waited = Counter[str](), 0, 0.0

    def count(reply: Reply) -> None:
        nonlocal errors, waited
        if reply.served_by is None:
            errors += 1
        else:
            served_by[reply.served_by or reply.call.url] += 1
            waited += reply.seconds

    calls = shifting_calls(
        urls, chosen.rate, chosen.swing, chosen.period, chosen.seconds or math.inf, Random()
    )
    if chosen.day is not None:
        calls = by_day(calls, chosen.day, Random())
    run_until_stopped(send_all(calls, count, PATIENCE_SECONDS))
    answered = served_by.total()
    if errors and not answered:
        raise FogwardError(f"all {errors} requests failed; check that {urls[0]} is being served")
    mean_ms = 1000 * waited / max(answered, 1)

    def show(console: Console) -> None:
        console.print(f"{answered:,} answered in a mean of {mean_ms:.1f} ms, {errors:,} failed")
        for name, requests in served_by.most_common():
            console.print(f"{requests:>9,}  {name}")

    result = {"format": 1, "mean_response_ms": mean_ms, "errors": errors, "served_by": served_by}
    deliver(result, json_target, show)
