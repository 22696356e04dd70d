"""The access logs that real nodes write, replayed by `fogward simulate`."""

import asyncio
import json
from collections import Counter

from click.testing import CliRunner

from fogward.cli import fogward
from fogward.scenario.traces.reader import read_trace
from tests.fognode.daemon.sites import RunningSite
from tests.fognode.haproxy.bench import until

NODES = "id,arrival_rate,service_rate,cloud_rtt_ms\ncentre,1,100,500\ndocks,1,100,500"


def entries(*logs):
    """Those that are written whole so far."""
    texts = (log.read_text() for log in logs if log.exists())
    return [json.loads(line) for text in texts for line in text.split("\n")[:-1]]


async def send_rubbish(site):
    host, _, port = site.proxy["listen"].rpartition(":")
    reader, writer = await asyncio.open_connection(host, int(port))
    writer.write(b"no request\r\n\r\n")
    await reader.read()
    writer.close()


async def test_each_users_request_is_replayed_once_at_its_own_site(bench, folder):
    logs = [folder / "centre.log", folder / "docks.log"]
    centre, docks = (RunningSite(bench, log.stem, access_log=str(log)) for log in logs)
    centre.link(docks)
    docks.link(centre)
    await asyncio.gather(centre.start(), docks.start())
    sent = Counter()

    async def call(site):
        sent[site.name] += 1
        return await site.call()

    async def is_forwarded():
        return await call(centre) == "docks"

    for site in (centre, docks, docks):
        await call(site)
    await send_rubbish(centre)
    await centre.service.stop()
    await until(is_forwarded, pause=0.2)
    expected = Counter(user=sent.total() + 1, peer=1)
    await until(lambda: Counter(entry["side"] for entry in entries(*logs)) >= expected)

    trace = read_trace(logs)
    sites = trace.labels["site"]
    (folder / "nodes.csv").write_text(NODES)
    traces = [f"--trace={log}" for log in logs]
    done = CliRunner().invoke(
        fogward, ["simulate", str(folder), *traces, "--json", "-"], catch_exceptions=False
    )
    assert Counter(sites.names[code] for code in sites.codes) == sent
    assert (json.loads(done.stdout)["requests"], "warning" in done.stderr) == (sent.total(), False)
