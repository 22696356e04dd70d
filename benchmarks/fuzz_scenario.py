"""Coverage-guided fuzzing of the scenario reader. Needs the `fuzz` extra.

python -m benchmarks.fuzz_scenario -max_total_time=180

An input is nodes.csv, links.csv and scenario.toml, with a form feed between them. It must be refused with
an InputError, or give a scenario that is within its stated ranges and reads back the same once written.
Any other flag of libFuzzer works too; give the path of a crash file to run it again.
"""

import gzip
import sys
import tempfile
from pathlib import Path

import atheris
import msgspec
import numpy as np

with atheris.instrument_imports(include=["fogward.scenario.tables", "fogward.scenario"]):
    from fogward.scenario.reader import load_scenario
    from fogward.scenario.writer import write_scenario
from fognode.model.site import Site
from protocol.errors import InputError

FILES = ("nodes.csv", "links.csv", "scenario.toml")
NODES = (
    "id,arrival_rate,service_rate,cloud_rtt_ms,max_load,workers,max_response_ms,can_sleep,lat,area\n"
    'Dún,620.5,1400,100,,4,50,yes,53.3,\'=x\n007,1.8e2,"1 400",100,380,,,,,"a,b"\n'
)
LINKS = "source,target,rtt_ms,one_way\nDún,007,20.5,true\n007,Dún,1.200,true\n"


def seeds():
    for save in (
        str.encode,
        gzip_text,
        lambda text: text.encode("utf-16"),
        lambda text: ("A title\r\n# note\r\n" + text.replace(",", ";").replace(".", ",")).encode("cp1252"),
        lambda text: text.replace(",", "\t").encode("utf-8-sig"),
    ):
        yield b"\f".join([save(NODES), save(LINKS), b"format = 1\n"])


def gzip_text(text):
    return gzip.compress(text.encode(), mtime=0)


def check(data, folder):
    for name in FILES:
        (folder / name).unlink(missing_ok=True)
    for name, content in zip(FILES, data.split(b"\f"), strict=False):
        (folder / name).write_bytes(content)
    try:
        scenario = load_scenario(folder)
    except InputError as error:
        assert str(folder) in str(error) and "\x1b" not in str(error), error
        return
    msgspec.convert(msgspec.to_builtins(scenario.sites), list[Site])
    write_scenario(scenario, folder / "copy", replace=True)
    copy = load_scenario(folder / "copy")
    assert copy.sites == scenario.sites, (copy.sites, scenario.sites)
    for column in ("source", "target", "rtt_ms"):
        assert np.array_equal(getattr(copy.links, column), getattr(scenario.links, column))


def main():
    # libFuzzer ends the process itself, so the folder is reused between runs rather than removed.
    folder = Path(tempfile.gettempdir()) / "fogward-fuzz"
    (folder / "corpus").mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (folder / "corpus" / f"seed-{number}").write_bytes(seed)
    flags = [
        "-max_total_time=180",
        "-max_len=1024",
        "-len_control=0",
        "-timeout=10",
        f"-artifact_prefix={folder}/",
    ]
    replay = any(not argument.startswith("-") for argument in sys.argv[1:])
    corpus = [] if replay else [str(folder / "corpus")]
    atheris.Setup([sys.argv[0], *flags, *sys.argv[1:], *corpus], lambda data: check(data, folder))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
