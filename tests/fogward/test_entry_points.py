"""The ways in: `import fogward`, `python -m fogward`, and the help of every command."""

import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from fogward.cli import fogward as command_line


def command_paths(command, path=()):
    yield path
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from command_paths(command.get_command(context, name), (*path, name))


@pytest.mark.parametrize("path", list(command_paths(command_line)), ids=lambda path: " ".join(path) or "top")
def test_every_command_prints_its_help(path):
    done = CliRunner().invoke(command_line, [*path, "--help"], catch_exceptions=False)
    assert done.exit_code == 0
    assert done.output.startswith(" ".join(["Usage: fogward", *path]))


def python(folder, *arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False, timeout=120)


@pytest.mark.parametrize("own", ["protocol.py", "coordinator.py", "fognode.py"])
def test_a_users_module_that_hides_a_package_is_named(tmp_path, own):
    (tmp_path / own).write_text("PORT = 7\n")
    advice = f"{tmp_path / own} hides Fogward's own package"
    last_line = python(tmp_path, "-c", "from fogward import solve").stderr.splitlines()[-1]
    assert last_line.startswith(f"ImportError: {advice}")
    done = python(tmp_path, "-m", "fogward", "run", "--in-process")
    assert (done.returncode, done.stderr.startswith(f"error: {advice}")) == (1, True)


def test_a_script_that_itself_hides_a_package_is_named(tmp_path):
    (tmp_path / "coordinator.py").write_text("import fogward\nfogward.solve\n")
    assert "coordinator.py hides Fogward's own package" in python(tmp_path, "coordinator.py").stderr


def test_a_missing_library_is_not_blamed_on_the_users_files(tmp_path):
    done = python(tmp_path, "-c", "import sys; sys.modules['numpy'] = None; from fogward import solve")
    assert "numpy" in done.stderr.splitlines()[-1]
