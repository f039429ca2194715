"""The complete set-ups that come with rtmeg."""

from pathlib import Path

from rtmeg.errors import RtmegError, suggest
from rtmeg.files.atomic import Staging

PACKAGE = Path(__file__).parents[1]
HOME = PACKAGE / "setups" if (PACKAGE / "setups").is_dir() else PACKAGE.parent / "services"
"""A wheel holds copies of those in a checkout."""
FILES = ("service.toml", "client.py", "README.md")


def setup_folder(name: str) -> Path:
    known = {path.parent.name: path.parent for path in HOME.glob(f"*/{FILES[0]}")}
    if name not in known:
        raise RtmegError(f"there is no set-up '{name}'. {suggest(name, known)}")
    return known[name]


def copy_setup(name: str, out: Path) -> None:
    source = setup_folder(name)
    if taken := [out / each for each in FILES if (out / each).exists()]:
        raise RtmegError(f"{taken[0]} exists. Choose another --out.")
    out.mkdir(parents=True, exist_ok=True)
    with Staging(overwrite=False) as staging:
        for each in FILES:
            staging.write(out / each, (source / each).read_bytes())
    for path in staging.written:
        print(f"Wrote {path}")
    print(f"Try it with `rtmeg demo {out}`. Its README says how to use your own scanner.")
