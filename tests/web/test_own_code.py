"""Formulas and functions on the dashboard, for an input without MEG channels."""

import numpy as np
import pytest
from playwright.sync_api import expect

from harness.live import Sender, serving, unique, until
from tests.web.pages import described, press

STREAMS = """
[streams.sides]
method = "formula"
from = "auxiliary"
channels = { old = "C3" }
[streams.mine]
method = "python"
from = "sides"
function = "mine.py:f"
"""


@pytest.mark.slow
def test_a_formula_is_edited_line_by_line_and_a_function_is_only_shown(tmp_path, visit, stack):
    (tmp_path / "mine.py").write_text("def f(window, sfreq):\n    return window.max()")
    name = unique()
    service = stack.enter_context(serving(tmp_path, f"[input]\nlsl = '{name}'\n{STREAMS}"))
    source = Sender(name, ["C3", "C4"], types=["eeg"] * 2, units=["uV"] * 2).wait()
    stack.callback(source.close)
    form = (page := visit(service.url)).locator("#settings")
    form.locator("summary").click()
    form.locator("textarea").fill("C3 >= C4")
    press(form, "Apply")
    expect(form).to_contain_text("Give a name")
    form.locator("textarea").fill('more = C3 >= C4\ngap = "C3 - C4"')
    press(form, "Apply")
    wanted = {"more": "C3 >= C4", "gap": "C3 - C4"}
    until(lambda: service.http.get("/v1/config").json()["streams"]["sides"]["channels"] == wanted)

    page.get_by_label("Feature stream").select_option("sides")
    source.send(np.random.default_rng(0).standard_normal((2000, 2)))
    described(page, "features", "gap: .*µV")
    described(page, "spectra", "no MEG channels")
    page.get_by_label("Spectra of").select_option("features")
    described(page, "spectra", "sides: dB")
    form.locator("[name=stream]").select_option("mine")
    expect(function := form.locator("[data-key=function]")).to_have_value("mine.py:f")
    expect(function).to_be_disabled()
