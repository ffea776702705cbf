import json

import pytest

from fastem import cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        """The JSON of a command, with what it wrote to standard error as "said"."""
        found, output = cli.run([*line.split(), "--json", "--quiet"]), capsys.readouterr()
        assert found == status, output.err
        return json.loads(output.out or "{}") | {"said": output.err}

    return run
