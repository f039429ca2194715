"""The official BIDS validator, which may not use the network."""

import json
import os
import subprocess
import tempfile
from importlib.resources import files

import deno

RIGHTS = "--allow-read", "--allow-env", "--allow-sys", "--deny-net"


def errors_in(dataset):
    script = files("bids_validator_deno") / "bids-validator.js"
    command = deno.find_deno_bin(), "run", *RIGHTS, script, dataset
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [*command, "--format", "json", "--max-rows", "-1"],
            capture_output=True,
            env=os.environ | {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": cache},
        )
    assert done.stdout, done.stderr
    issues = json.loads(done.stdout)["issues"]["issues"]
    return [each for each in issues if each["severity"] == "error"]
