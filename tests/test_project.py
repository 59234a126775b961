"""The docs' examples run, and the reference is whole."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import gpurecon as gr
from gpurecon.cli import main, options
from gpurecon.methods import METHODS
from tests import scenes

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


def blocks(page):
    """(language, text) of each example. One marked `<!-- not run: … -->` needs what tests do not have."""
    found = re.findall(r"(<!-- not run.*\n)?```(python|console|toml)\n((?s:.*?))```", PAGES[page])
    return [(language, text) for skipped, language, text in found if not skipped]


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    """What the examples call the user's own."""
    monkeypatch.chdir(tmp_path)
    geometry = scenes.geometry(views=30, detectors=40)
    counts = scenes.counts(geometry, 3, 5000)
    np.save("counts.npy", counts)
    np.savetxt("angles.txt", geometry.angles_deg)
    gr.save(gr.Scan.from_counts([counts, counts], geometry, 5000, bin_edges_kev=[20, 33, 40, 50]), "stack.h5")
    return {
        "angles": geometry.angles_deg,
        "sinogram": np.pad(-np.log(counts / 5000), ((0, 0), (0, 0), (256, 256))),
    }


MEASURED = "walkthrough-cone.md"


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.thorough] * (page == MEASURED)) for page in PAGES if blocks(page)],
)
def test_examples_run(page, users_files, request):
    if page == MEASURED:
        Path("cylinder").symlink_to(request.getfixturevalue("data").DATA / "cylinder")
    if "zarr" in PAGES[page]:
        pytest.importorskip("zarr")
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page, "exec"), users_files)
        elif language == "toml":
            Path("cylinder.toml" if page == MEASURED else "scan.toml").write_text(text, encoding="utf-8")
        for line in re.findall(r"^\$ gpurecon (.*)", text.replace("\\\n", ""), re.MULTILINE):
            with pytest.raises(SystemExit) as stopped:
                main(shlex.split(line, comments=True))
            assert stopped.value.code == 0, line


def test_the_reference_has_every_public_name():
    names = {*gr.__all__, *gr.metrics.__all__, *gr.simulate.__all__, *gr.materials.__all__, *gr.jobs.__all__}
    names |= {name for kind in METHODS.values() for name in kind.__dataclass_fields__ if name[0] != "_"}
    assert [name for name in names if not re.search(rf"[`.( ]{name}\b", PAGES["reference.md"])] == []
    assert [name for name in options._SCAN_FLAGS if f"`{name}`" not in PAGES["your-own-scan.md"]] == []


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        folder = ROOT if name == "README.md" else ROOT / "docs"
        assert [link for link in re.findall(r"\]\(([^)#:]+)[#)]", text) if not (folder / link).exists()] == []
