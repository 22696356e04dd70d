import pytest

from fogward.scenario.reader import load_scenario


@pytest.fixture
def folder(tmp_path):
    """Load a scenario of these files. nodes_csv is nodes.csv."""

    def load(**files):
        for name, content in files.items():
            path = tmp_path / ".".join(name.rsplit("_", 1))
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(tmp_path)

    return load
