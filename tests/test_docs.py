"""The manual: its programs print what it says, its API is whole, and its links resolve."""

import base64
import inspect
import io
import re
import shutil
import sys
from pathlib import Path

import fetiocp as oc

import nbformat
import numpy as np
import pytest
from launch import run
from matplotlib.image import imread
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
README, TUTORIAL, API = ROOT / "README.md", ROOT / "docs/tutorial.md", ROOT / "docs/api.md"
PAGES = sorted(ROOT.glob("docs/*.md"))


def code(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def links(page):
    found = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    return [link for link in found if "://" not in link]


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def output_of(page, folder):
    (folder / "program.py").write_text(code(page, "python"))
    return run([sys.executable, "program.py"], cwd=folder)


def printed(label, output):
    (number,) = re.findall(rf"^{label} (\S+)$", output, re.M)
    return float(number)


def test_the_readme_program(tmp_path):
    cost = printed("cost", output_of(README, tmp_path))
    # The target is an eigenfunction, with the eigenvalue 2 pi^2 and the squared norm 1/4.
    price = 1e-3 * (2 * np.pi**2) ** 2
    assert cost == pytest.approx(price / (1 + price) / 8, rel=1e-3)
    assert f"# {cost}\n" in code(README, "python")
    assert imread(tmp_path / "heating.png")[..., :3].std() > 0.1


def test_the_tutorial(tmp_path):
    (tmp_path / "plate.geo").write_text(code(TUTORIAL, "geo"))
    output, promised = output_of(TUTORIAL, tmp_path), code(TUTORIAL, "text")
    for label in ("free cost", "bounded cost"):
        assert printed(label, output) == pytest.approx(printed(label, promised), rel=1e-2)
    assert printed("optimality", output) < 1e-8
    assert imread(tmp_path / "plate.png")[..., :3].std() > 0.1
    power = oc.load(tmp_path / "plate").control.x.array
    assert (power.min(), power.max()) == (0, 15)


def test_the_tutorial_on_fitting(tmp_path):
    page = ROOT / "docs/tutorial-fit.md"
    (tmp_path / "rod.csv").write_text(code(page, "csv"))
    found, promised = (
        [float(number) for number in re.findall(r"k = (\S+) ± (\S+)", text)[0]]
        for text in (output_of(page, tmp_path), code(page, "text"))
    )
    assert found == pytest.approx(promised, rel=1e-6)
    assert abs(found[0] - 45) < 2 * found[1]  # the log is from a Fourier series with k = 45
    assert imread(tmp_path / "rod.png")[..., :3].std() > 0.05


def test_the_program_with_constraints(tmp_path):
    output = output_of(ROOT / "docs/constraints.md", tmp_path)
    assert printed("peak", output) == pytest.approx(0.5, rel=1e-8)
    assert printed("price", output) > 0


def test_the_program_on_submeshes(tmp_path):
    page = ROOT / "docs/submeshes.md"
    shutil.copy(ROOT / "meshes/soft_arm.msh", tmp_path)
    assert f"# {printed('cost', output_of(page, tmp_path))}\n" in code(page, "python")


def test_our_program_in_the_comparison(tmp_path):
    page = ROOT / "docs/comparison.md"
    ours = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)[0]
    output = run([sys.executable, "-c", ours], cwd=tmp_path)
    assert f"# {printed('cost', output)}\n" in ours


def test_the_notebook_shows_its_progress_and_its_picture(tmp_path):
    notebook = nbformat.read(ROOT / "docs/notebook.ipynb", as_version=4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert re.search(r"fetiocp: \[[\d.]+ s\] ended, iteration \d+", text)
    pictures = [
        output.data["image/png"] for output in outputs if "image/png" in output.get("data", ())
    ]
    assert len(pictures) == 2 and not list(tmp_path.iterdir())
    assert imread(io.BytesIO(base64.b64decode(pictures[0])))[..., :3].std() > 0.1


def test_the_gallery_has_each_demo():
    shown = {link for link in links(ROOT / "docs/gallery.md") if link.endswith(".jpg")}
    assert shown == {f"images/gallery/{demo.stem}.jpg" for demo in ROOT.glob("demos/*.py")}


@pytest.mark.parametrize("name", oc.__all__)
def test_help_describes_each_name_and_its_members(name):
    owner = getattr(oc, name)
    members = [member for key, member in inspect.getmembers(owner) if not key.startswith("_")]
    described = [m for m in members if inspect.isfunction(m) or isinstance(m, property)]
    assert len(owner.__doc__) > 60
    assert not [member for member in described if not inspect.getdoc(member)]


@pytest.mark.parametrize("name", oc.__all__)
def test_the_api_has_each_name_with_its_arguments(name):
    (arguments,) = re.findall(rf"^\| `{name}(\(.*?\))?` \|", API.read_text(), re.M)
    if name not in ("Decomposition", "Result", "FetiocpError", "InputError"):  # users make none
        listed = re.findall(r"(?:\(|, )([A-Za-z]\w*)", arguments)
        assert sorted(listed) == sorted(inspect.signature(getattr(oc, name)).parameters)


def test_the_api_has_no_other_names():
    text = re.sub(r"\| on a `Result`.*?\n\n", "", API.read_text(), flags=re.S)
    assert set(re.findall(r"^\| `(\w+)", text, re.M)) == set(oc.__all__)


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_links_resolve(page):
    def resolves(link):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        return target.exists() and (not anchor or anchor in anchors(target))

    assert not [link for link in links(page) if not resolves(link)]


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES} <= set(links(README))
