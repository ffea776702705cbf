"""The manual's examples run, in the order of their page. Blocks marked `text` are not run."""

import re
import shlex
from pathlib import Path

import pytest

from fastem import cli
from tests import support

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    blocks = re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"))
    return [(kind, code) for kind, code in blocks if kind == "python" or code.startswith("fastem")]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for kind, code in examples(page):
        if kind == "python":
            exec(code, namespace)
        else:
            for line in code.splitlines():
                assert cli.run(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_is_current():
    printed = support.run_python(
        "import runpy; runpy.run_path('docs/tools/write_api.py', run_name='__main__')", ROOT, PYTHONUTF8=1
    )
    assert printed == (ROOT / "docs/api.md").read_text(encoding="utf-8").strip()


def test_the_sionna_example(tmp_path):
    pytest.importorskip("sionna")
    options = f"--antennas 32 --training 2 --batches 1 --snr-db 5 --output {tmp_path}/bler.png".split()
    printed = support.run_python(
        f"import runpy; runpy.run_path('docs/examples/sionna_uplink.py')['main']({options})", ROOT
    )
    linear, _, white, ours, true = map(float, printed.splitlines()[1].split()[-5:])
    assert max(white, ours, true) < 0.3 and ours <= linear and (tmp_path / "bler.png").exists()


def test_the_picture_of_a_slot(tmp_path):
    page = ROOT / "docs/slots.md"
    arguments = shlex.split(examples(page)[0][1].splitlines()[0])[1:]
    script = str(page.parent / "examples/slot_picture.py")
    code = f"import runpy, sys; from fastem import cli; cli.run({arguments}); sys.argv[1:] = 'nr.bits', 'slot.png'"
    support.run_python(f"{code}; runpy.run_path({script!r})", tmp_path)
    assert (tmp_path / "slot.png").read_bytes().startswith(b"\x89PNG")
