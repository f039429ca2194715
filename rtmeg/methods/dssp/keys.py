"""The settings and the report of `dssp`."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from rtmeg.config.base import problem
from rtmeg.core.upstream import Upstream
from rtmeg.errors import RtmegError
from rtmeg.methods.dssp.intersection_fitter import (
    OUTSIDE_ONLY,
    IntersectionKeys,
    IntersectionReport,
)


class Dssp(IntersectionKeys):
    """Remove interference from outside the brain."""

    method: Literal["dssp"]
    onset: bool = True
    """Watch every block for new interference, remove what can be, flag it and refit at once."""
    memory_s: float = Field(600, ge=0, le=86_400)
    """How long interference is remembered. Set it above the stimulator's off time."""
    lookahead_s: float = Field(0, ge=0, le=30)
    """Publish this much later, so that a refit can act on the samples that caused it. They keep
    their timestamps. 0.5 is enough unless refits are slow; leave it at 0 for feedback. At most half
    of `refit.window_s`."""

    eyes: bool = False
    """Remove blinks and eye movements too."""
    muscles: bool = False
    """Remove the muscles on the skull too, as in a clenched jaw. Strong activity of the brain that
    lies mostly above 45 Hz is removed with them."""

    timed_keys: ClassVar[Mapping[str, Any]] = OUTSIDE_ONLY | {"lookahead_s": 0}

    @model_validator(mode="after")
    def _suits_subspace(self) -> Self:
        for key in ("eyes", "muscles"):
            if getattr(self, key) and self.fixed_subspace:
                message = "does not work with a fixed subspace. Remove the keys that ask for one:"
                raise problem(key, f"{message} preset, form, guard, dimension or components.")
        return self

    def check_window(self, upstream: Upstream) -> None:
        """Held samples must still be in the window, or the fit would know nothing of them."""
        if self.lookahead_s > (most := upstream.window.length / upstream.window.sfreq / 2):
            message = f"exceeds half of refit.window_s. Lower it to {most:g}, or lengthen that."
            raise RtmegError(message, "lookahead_s")

    @property
    def fixed_subspace(self) -> bool:
        """Whether a key asks for the papers' hard split of the channels' space."""
        sizes = {self.dimension, self.inside_components, self.outside_components}
        return self.form == "inside" or not self.guard or sizes != {"auto"}


class DsspReport(IntersectionReport):
    remembered: int | None = None
    """Components that are removed from memory alone."""
    onsets: int | None = None
    spike_fields: int | None = None
    """The fields of transients in the brain that it has seen more than once, and protects."""
