"""Shortcuts for the tests in a browser."""

import re

from playwright.sync_api import expect

expect.set_options(timeout=40_000)


def press(root, name):
    root.get_by_role("button", name=name, exact=True).click()


def described(page, plot, pattern):
    """Wait until a plot's description matches, and return that."""
    canvas = page.locator(f"#{plot} canvas")
    expect(canvas).to_have_attribute("aria-label", re.compile(pattern))
    return canvas.get_attribute("aria-label")
