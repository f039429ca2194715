"""The docs' commands and examples, run as a reader would."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest

from harness.live import Process, connected, rtmeg, unique
from rtmeg.config.loading import load_config, parse_config
from tests import surface
from tests.conftest import ROOT, missing

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("services/*/README.md")]


def examples(language, pages=PAGES):
    texts = [page.read_text("utf-8") for page in pages]
    return [
        block for text in texts for block in re.findall(rf"```{language}\n(.*?)```", text, re.S)
    ]


def commands(program, pages=PAGES):
    lines = [line for block in examples("sh", pages) for line in block.splitlines()]
    return [shlex.split(line, comments=True) for line in lines if line.startswith(f"{program} ")]


def test_the_configuration_reference_is_current():
    script = runpy.run_path(ROOT / "docs" / "scripts" / "reference.py")
    assert script["PAGE"].read_text("utf-8") == script["page"](), "run docs/scripts/reference.py"


def test_every_route_is_documented():
    page = (ROOT / "docs" / "http.md").read_text("utf-8")
    paths = surface.openapi()["paths"]
    routes = {f"{verb.upper()} {path}" for path, verbs in paths.items() for verb in verbs}
    assert set(re.findall(r"`((?:GET|POST|PATCH) /\S*)`", page)) == routes


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_configs_are_valid():
    assert all(parse_config(tomllib.loads(block)) for block in examples("toml"))
    assert load_config(ROOT / "docker" / "service.toml").input.lsl == "rtmeg-simulator"


def test_every_command_in_the_docs_has_such_options():
    known = {fact.split()[1]: "" for fact in surface.commands()}
    for fact in surface.commands():
        known[fact.split()[1]] += f"{fact} "
    for _, name, *words in commands("rtmeg"):
        assert all(f" {word} " in known[name] for word in words if word.startswith("--")), words


@pytest.mark.slow
def test_a_reader_can_follow_the_docs(sample_path, tmp_path, stack):
    def page(name):
        return [ROOT / name]

    def run(words):
        result = rtmeg(*words[1:], cwd=tmp_path)
        assert result.returncode == 0, (words, result.stderr)

    shutil.copy(sample_path, tmp_path / "subject_raw.fif")
    *steps, serve = commands("rtmeg", page("README.md"))
    for words in [*steps, *commands("rtmeg", page("docs/deployment.md"))]:
        run(words)
    (tmp_path / "subject_clean_raw.fif").unlink()  # a later page writes it again
    name, config = unique(), tmp_path / "service.toml"
    text = config.read_text().replace("rtmeg-replay", name)
    config.write_text(text.replace(":5556", ":*").replace("port = 8750", "port = 0"))
    (replay,) = commands("rtmeg", page("docs/scanners.md"))
    stack.enter_context(Process(*replay[1:], "--name", name, cwd=tmp_path))
    service = stack.enter_context(connected(Process(*serve[1:], cwd=tmp_path)))
    service.until(lambda status: status["state"] == "streaming")
    service.post("recording/start", name="run")

    for code in examples("python"):
        code = code.replace("tcp://127.0.0.1:5556", service.address)
        code = re.sub(r"Client\((\[.*?\]|\S+?)([,)])", rf"Client(\1, '{service.address}'\2", code)
        with Process("-u", "-c", code, program=[sys.executable], cwd=tmp_path) as example:
            if "for block in client" in code:
                example.expect(r"frozenset\(.*\) 0")
            else:
                assert example.child.wait(120) == 0, example.output
    if not shutil.which("curl"):
        missing("there is no curl on PATH")
    for words in commands("curl"):
        words = [word.replace("http://127.0.0.1:8750", service.url) for word in words]
        subprocess.run([*words, "--noproxy", "*"], check=True, capture_output=True)
    assert service.client("slow").receive().sfreq < 31

    service.post("recording/stop")
    for words in commands("rtmeg", [*page("docs/recording.md"), *page("docs/files.md")]):
        run([*words, "--speed", "20", "--name", unique()] if words[1] == "replay" else words)
