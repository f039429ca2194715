"""`rtmeg serve`."""

import logging
import re
from pathlib import Path

from rtmeg.cli.messages import unblocked_messages
from rtmeg.cli.signals import IMPATIENT
from rtmeg.config.loading import load_config
from rtmeg.files.text_files import read_text
from rtmeg.inputs.registry import check_lsl
from rtmeg.live.service import Service

log = logging.getLogger(__name__)


def serve(path: Path) -> None:
    config, folder = load_config(path), path.absolute().parent
    check_lsl(config)
    service = Service(config, folder, impatient=IMPATIENT, text=read_text(path))
    with unblocked_messages(), service:
        runtime = service.runtime
        print(f"Dashboard and control: {service.url}")
        print(f"Streams: {runtime.outputs.publisher.address}")
        if config.protocol:
            print(f"The participant's page: {service.url}/participant")
        said: set[str] = set()
        while True:
            with runtime.lock:
                warnings = runtime.engine.warnings() if runtime.engine else []
            for warning in [
                *warnings,
                *(runtime.notes.held() if runtime.counters.processed else []),
                *(runtime.aligner.warnings(runtime.config.head) if runtime.aligner else []),
            ]:
                # The figures in a warning change with each refit.
                if (topic := re.sub(r"\d|\(strongest at .*?\)", "", warning)) not in said:
                    said.add(topic)
                    log.warning("warning: %s", warning)
            service.wait(1)
