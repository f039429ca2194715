"""One settings model for each stream method."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from rtmeg import limits
from rtmeg.config.base import (
    Frequency,
    Length,
    Location,
    Name,
    Names,
    Point,
    Settings,
    fold,
    problem,
)
from rtmeg.errors import suggest

Count = Annotated[int, Field(ge=1, le=limits.CHANNELS)]
Auto = Literal["auto"]

PAPER = {
    "form": "inside",
    "inside_components": 20,
    "outside_components": 20,
    "threshold": 0.99,
    "guard": False,
}
OUTSIDE_ONLY = {"smoothing": False, "onset": False, "memory_s": 0}


class Stream(Settings):
    """Keys of every stream."""

    method: str
    """One of the methods below, each of which has further keys."""
    source: Name = Field("raw", alias="from")
    """The stream that this one reads; `raw` is the aligned input in SI units."""

    def region_keys(self) -> dict[str, tuple[str, ...]]:
        """The regions that this stream names, by the key that names them."""
        return {}


class Intersection(Stream):
    """Keys of the methods that remove what two subspaces share in time."""

    preset: Literal["live", "paper"] = "live"
    """`paper` changes the defaults to the published algorithm: inside form, 20 and 20
    components, threshold 0.99, and no guard, memory, onset detection or smoothing."""
    form: Literal["outside", "inside"] = "outside"
    """The side of the subspace from which the interference's time courses are read. `inside`
    has no smoothing, onset detection or memory."""
    dimension: Count | Auto = "auto"
    """Size of the signal subspace."""
    inside_components: Count | Auto = "auto"
    """The papers' μ; `auto` takes the whole subspace."""
    outside_components: Count | Auto = "auto"
    """The papers' ν; `auto` takes those that stand above the noise."""
    threshold: float = Field(0.5, gt=0, le=1)
    """Smallest cosine of a component that counts as shared."""
    guard: bool = True
    """Spare components that sources in the protected space explain."""
    smoothing: bool = True
    """Keep sensor noise out of the subtracted time courses. It adds no delay."""

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, given: Any) -> Any:
        keys = {fold(k): v for k, v in given.items()} if isinstance(given, dict) else {}
        paper = fold(keys.get("preset")) == "paper"
        defaults: dict[str, Any] = dict(PAPER) if paper else {}
        if paper or fold(keys.get("form")) == "inside":
            defaults |= {key: off for key, off in OUTSIDE_ONLY.items() if key in cls.model_fields}
        return defaults | keys if defaults else given

    @model_validator(mode="after")
    def _suits_form(self) -> Self:
        for key in OUTSIDE_ONLY:
            if self.form == "inside" and getattr(self, key, False):
                raise problem(key, 'works only with form = "outside". Change one of the two.')
        return self


class Dssp(Intersection):
    """Remove interference from outside the brain."""

    method: Literal["dssp"]
    onset: bool = True
    """Watch every block for new interference, flag it and refit at once."""
    memory_s: float = Field(600, ge=0, le=86_400)
    """How long interference is remembered. Set it above the stimulator's off time."""


class OneRegion(Stream):
    """Keys of the methods that work on one region."""

    region: Name
    """Name of the region."""

    def region_keys(self) -> dict[str, tuple[str, ...]]:
        return {"region": (self.region,)}


class Bdssp(Intersection, OneRegion):
    """Keep one region's activity and remove that of stronger sources elsewhere."""

    method: Literal["bdssp"]


class Cbdssp(OneRegion):
    """Keep what comes from outside a region that holds the unwanted sources."""

    method: Literal["cbdssp"]
    dimension: Count | Auto = "auto"
    """Size of the region's subspace."""
    threshold: float = Field(0.9, gt=0, le=1)
    """Smallest cosine of a component that is kept."""


class Beamspace(Stream):
    """Project onto the fields that a region, or the whole brain, can produce."""

    method: Literal["beamspace"]
    region: Name | None = None
    """Name of the region; default: the whole source space."""
    dimension: Count | Auto = "auto"
    """Number of basis vectors."""

    def region_keys(self) -> dict[str, tuple[str, ...]]:
        return {"region": (self.region,)} if self.region else {}


class Multipole(Stream):
    """Keys of the methods that include signal space separation."""

    int_order: int = Field(8, ge=1, le=15)
    """Order of the internal expansion."""
    ext_order: int = Field(3, ge=0, le=6)
    """Order of the external expansion."""
    regularize: bool | Auto = "auto"
    """Drop internal terms that hold mostly noise, as MaxFilter does; `auto` does so when the
    basis is ill conditioned."""
    calibration: Location | None = None
    """Fine calibration file (`sss_cal.dat`)."""
    cross_talk: Location | None = None
    """Cross-talk file (`ct_sparse.fif`)."""


class Sss(Multipole):
    """Signal space separation. Rebuilds bad channels."""

    method: Literal["sss"]


class Tsss(Multipole):
    """Signal space separation with its temporal extension, made causal."""

    method: Literal["tsss"]
    threshold: float = Field(0.98, gt=0, le=1)
    """Correlation limit."""
    form: Literal["outside", "inside"] = "outside"
    """Read the interference's time courses from the residual or from the internal part."""


class Weighted(Multipole):
    """Keys of the methods that weight the internal expansion by depth."""

    radius_mm: Length
    """Radius that separates the two parts."""
    part: Literal["deep", "superficial"] = "deep"
    """Keep what lies inside that radius, or outside it."""
    outer_radius_mm: Length | None = None
    """Radius that holds all sources; default: from the head's origin to the nearest sensor."""
    weights: Literal["eigenvalue", "sharp"] = "eigenvalue"
    """Weight each degree, or keep it or drop it whole."""
    keep_share: float = Field(0.99, gt=0, le=1)
    """With sharp weights: the share of the eigenvalues' sum that the kept degrees hold."""
    normalize: bool = False
    """Scale the weights so that the largest is 1."""
    data_components: Count | None = None
    """Also project onto this many leading components of the window's data."""


class Exsss(Weighted):
    """Favour deep or superficial sources. Includes the SSS step."""

    method: Literal["exsss"]


class Genexsss(Weighted):
    """Favour the sources in any sphere. Includes the SSS step."""

    method: Literal["genexsss"]
    center_mm: Point
    """Centre of the sphere, in the head frame."""


class Ssp(Stream):
    """Signal space projection with stored vectors."""

    method: Literal["ssp"]
    projectors: Location | None = None
    """FIF file with the vectors; default: those of the sensors file."""


class Hfc(Stream):
    """Homogeneous field correction, for OPM arrays."""

    method: Literal["hfc"]
    order: int = Field(1, ge=1, le=6)
    """1 removes uniform fields, 2 their gradients too, and so on."""


class Estimate(Stream):
    """Keys of the methods that give one channel for each region."""

    regions: Annotated[Names, Field(min_length=1, max_length=limits.REGIONS)]
    """The regions to publish."""

    def region_keys(self) -> dict[str, tuple[str, ...]]:
        return {"regions": self.regions}


class Beamformer(Estimate):
    """Keys of the beamformers."""

    loading: float = Field(0.05, ge=0, le=1000)
    """Added to the covariance's diagonal, as a share of its mean eigenvalue."""


class Lcmv(Beamformer):
    """A minimum-variance beamformer for each region by itself, in A·m."""

    method: Literal["lcmv"]


class Nulling(Beamformer):
    """A beamformer in which each region is blind to the others, in A·m."""

    method: Literal["nulling"]
    null: Annotated[Names, Field(max_length=limits.REGIONS)] = ()
    """Regions that are nulled but not published."""
    components: int = Field(2, ge=1, le=64)
    """Singular vectors kept for each region (the paper's L)."""
    alpha: Annotated[float, Field(ge=0, lt=1)] | Literal["sir", "crosstalk"] = 0.0
    """Subspace suppression (NBSS). 0 is plain truncation; `sir` chooses the best mean
    signal-to-interference ratio and `crosstalk` the least worst-case cross-talk."""

    def region_keys(self) -> dict[str, tuple[str, ...]]:
        return {"regions": self.regions, "null": self.null}


class MinimumNorm(Estimate):
    """The minimum-norm estimate, averaged over each region."""

    method: Literal["minimum_norm"]
    normalization: Literal["none", "dspm", "sloreta"] = "none"
    """`none` gives A·m; the others have no unit."""
    snr: float = Field(3, ge=0.01, le=1000)
    """Assumed amplitude signal-to-noise ratio; λ² is 1 / snr²."""


class Filter(Stream):
    """A causal Butterworth filter and notches. Give both edges for a band-pass."""

    method: Literal["filter"]
    highpass_hz: Frequency | None = None
    """Lower edge."""
    lowpass_hz: Frequency | None = None
    """Upper edge."""
    band_hz: tuple[Frequency, Frequency] | None = None
    """Both edges at once."""
    order: int = Field(4, ge=1, le=12)
    """Order of each edge."""
    notch_hz: Frequency | None = None
    """Line frequency."""
    harmonics: int = Field(3, ge=1, le=50)
    """Multiples of the line frequency to remove, itself included, up to half the rate."""
    notch_width_hz: Frequency = 2
    """Width of each notch."""

    @property
    def edges_hz(self) -> tuple[float | None, float | None]:
        return self.band_hz or (self.highpass_hz, self.lowpass_hz)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        low, high = self.edges_hz
        if self.band_hz and (self.highpass_hz or self.lowpass_hz):
            raise problem("band_hz", "give either band_hz, or highpass_hz and lowpass_hz.")
        if not (low or high or self.notch_hz):
            raise problem("", "set highpass_hz, lowpass_hz, band_hz or notch_hz.")
        if low and high and low >= high:
            key = "band_hz" if self.band_hz else "highpass_hz"
            raise problem(key, "the lower edge must lie below the upper edge.")
        return self


class Band(Stream):
    """Keys of the features of one frequency band."""

    band_hz: tuple[Frequency, Frequency]
    """Lower and upper edge."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.band_hz[0] >= self.band_hz[1]:
            raise problem("band_hz", "the lower edge must lie below the upper edge.")
        return self


class Power(Band):
    """Mean square in a band, or its z-score against a baseline."""

    method: Literal["power"]
    smoothing_s: float = Field(0.25, ge=0.001, le=60)
    """Mean delay of the averaging."""
    zscore: bool = False
    """Publish z-scores. Until a baseline exists they are 0 and flagged `no_baseline`."""
    baseline: Location | None = None
    """A saved baseline to start with."""


class Phase(Band):
    """Phase of a rhythm in radians, 0 at the peak of a cosine, with the filter's lag removed."""

    method: Literal["phase"]


class Connectivity(Band):
    """Coupling in a band between every pair of channels."""

    method: Literal["connectivity"]
    measure: Literal["coherence", "imaginary_coherence", "plv", "envelope_correlation"] = (
        "coherence"
    )
    """What is computed."""
    window_s: float = Field(5, ge=0.05, le=limits.WINDOW_S)
    """Time constant of the exponential average."""


class Decimate(Stream):
    """Every n-th sample, after an anti-alias filter."""

    method: Literal["decimate"]
    factor: int = Field(ge=2, le=1000)
    """Input samples for each output sample."""


AnyStream = (
    Dssp
    | Bdssp
    | Cbdssp
    | Beamspace
    | Sss
    | Tsss
    | Exsss
    | Genexsss
    | Ssp
    | Hfc
    | Nulling
    | Lcmv
    | MinimumNorm
    | Filter
    | Power
    | Phase
    | Connectivity
    | Decimate
)
METHODS: dict[str, type[Stream]] = {
    get_args(model.model_fields["method"].annotation)[0]: model for model in get_args(AnyStream)
}


def _with_method(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    method = fold(next((v for k, v in given.items() if fold(k) == "method"), ""))
    if not isinstance(method, str) or method not in METHODS:
        cause = f"unknown method '{method}'." if method else "is required."
        raise problem("method", f"{cause} {suggest(str(method), METHODS)}")
    return {k: v for k, v in given.items() if fold(k) != "method"} | {"method": method}


StreamSettings = Annotated[AnyStream, Field(discriminator="method"), BeforeValidator(_with_method)]
