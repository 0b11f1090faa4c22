"""What the stages of a run tell each other. Each record in the store carries one of these.

They become JSON only in `store/codec.py`. A field added within a format version needs a default, which
is what an older store reads as.
"""

from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

from lfgibbs_ray.arrays import Json


@dataclass(frozen=True, kw_only=True)
class Notes:
    seconds: float = 0.0


@dataclass(frozen=True, kw_only=True)
class ShardNotes(Notes):
    rows: int
    failed: int
    first_error: str | None = None


@dataclass(frozen=True, kw_only=True)
class Plan(Notes):
    """The automatic sweep. Its lists hold columns and expressions; see `auto/expressions.py`."""

    outer: list[Any]
    members: list[Any]
    collapsed: bool
    location: list[Any]
    rescale: bool
    locates_all: bool = False
    statistics: Json = field(default_factory=dict)
    shared: list[Any] = field(default_factory=list)  # the large parts of the `location`


class Limits(TypedDict):
    """For each element, the value beyond which the simulator always failed, if there is one."""

    low: list[float | None]
    high: list[float | None]


@dataclass(frozen=True)
class Border:
    """The simulator always failed where a weighted sum passed `limit`; see `simulation/failures.py`."""

    plate: str | None  # where it holds for each member
    names: list[str]
    form: str
    centre: list[float]
    weights: list[float] = field(default_factory=list)
    limit: float = 0.0


@dataclass(frozen=True)
class FailureRegion:
    borders: list[Border] = field(default_factory=list)
    unexplained: float = 0.0  # the share of all simulations that lie among failures, and beyond no border


@dataclass(frozen=True)
class Envelope:
    """The range of each feature, and then of each target, among the rows that a fit has seen."""

    low: list[float]
    high: list[float]


class CloseRange(TypedDict):
    dataset: int | None
    simulations: int
    bias: float
    rows: float
    tests: int


class Calibration(TypedDict, total=False):
    """A dict, because `run.info` shows it as it is. It is empty where too few rows were held out."""

    rows: float
    targets: int
    distance: float
    bias: float
    spread: float
    histogram: list[float]
    explained: float
    terms: int
    coupling: float
    coupling_se: float
    close_range: CloseRange


@dataclass(frozen=True, kw_only=True)
class FitNotes(Notes):
    family: str
    transform: str
    features: list[str]
    localised: bool
    rows: int
    effective_rows: float
    columns: int
    envelope: Envelope
    limits: Any = None  # one column's `Limits`, or those of each target by name
    failures: FailureRegion = field(default_factory=FailureRegion)
    unusable: float = 0.0
    name: str = ""
    dataset: int | None = None
    calibration: Calibration = field(default_factory=Calibration)
    reused: bool = False
    first: list[float] = field(default_factory=list)  # of a series' density: what stands in before its start
    # Of an automatic fit: its share of the simulations, and its features as expressions.
    share: float | None = None
    expressions: list[Any] = field(default_factory=list)
    passed_over: list[Any] = field(default_factory=list)
    shared: list[Any] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class SurveyNotes(Notes):
    """For each data set from the `first` on, the reasons to doubt that the simulations cover it."""

    first: int
    outside: list[list[str]]


@dataclass(frozen=True, kw_only=True)
class BoxNotes(Notes):
    """Where a round simulates. It follows the round `after`, and any between the two are skipped."""

    box: dict[str, list[Any]]
    after: int | None = None
    # Of adaptive rounds: the most simulations worth making, each group's axes that are known to be dependent,
    # whether chains stayed in separate modes, whether the region had stopped moving, and whether the round
    # only adds to the one before, in the same region.
    most: int | None = None
    dependent: list[list[int]] | None = None
    modes: bool = False
    settled: bool = False
    tops_up: bool = False


@dataclass(frozen=True)
class Layout:
    """Summaries of one shape, read as rows; see `updates/elements/layout.py`."""

    outputs: list[str]
    split: int | None = None  # the axis whose entries are outputs of one row
    along: int | None = None  # the axis along which rows remember `lags` earlier ones
    lags: int = 0
    placed: bool = False  # whether each element has a curve of its own


@dataclass(frozen=True)
class StatedRoute:
    """The manifest names a run's route, and the rules that its rounds follow."""

    name: str
    rounds: str


@dataclass(frozen=True, kw_only=True)
class LayoutNotes(Notes):
    """How each group of a whole data set's summaries is read as rows. The list is empty if they are not."""

    layouts: list[Layout]


@dataclass(frozen=True, kw_only=True)
class ScoreNotes(Notes):
    """These are the misfits beyond chance; see `updates/elements/score_test.py`."""

    simulations: int
    bias: float = 0.0
    spread: float = 1.0
    accepted: bool | None = None  # The run goes on with these densities. Older stores do not say.


@dataclass(frozen=True, kw_only=True)
class ReviewNotes(Notes):
    """Each parameter's estimated error, from the `dataset` on. Under a row density also the `strange` rows,
    of which some are `named`, and the parents that go `outside` the simulations."""

    dataset: int
    strange: int
    named: list[str]
    outside: list[str]
    errors: dict[str, float]
    # Of a whole data set: how many simulations lie within 3 posterior sds, the share of the draws at the edge
    # of the last round's region, the parameters that lie far out in their priors, and the summaries whose
    # pattern no near simulation shows.
    near: float | None = None
    edge: float = 0.0
    conflict: list[str] = field(default_factory=list)
    unmatched: list[str] = field(default_factory=list)
    coverage_unknown: bool = False  # whether a borrowed density came without a sample of its simulations


@dataclass(frozen=True, kw_only=True)
class PreviewNotes(Notes):
    simulations: int


@dataclass(frozen=True)
class BlockNotes:
    """How far a block of chains has come. A checkpoint also keeps its generator's state."""

    sweep: int
    seconds: dict[str, float]
    tallies: dict[str, list[list[float]]]
    generator: Json = field(default_factory=dict)


@dataclass(frozen=True)
class Description:
    """An update, as the manifest records it. `columns` pairs each automatic fit with a remark."""

    parameters: str
    by: str
    options: Json = field(default_factory=dict)
    columns: list[tuple[str, str]] = field(default_factory=list)


class PlanRow(TypedDict):
    parameters: str
    how: str
    features: list[str]


class Verdict(TypedDict):
    """Of a check on request, or of the user's own. `run.info` shows it as it is."""

    warnings: list[str]
    finding: NotRequired[str]
    histogram: NotRequired[list[float]]
    size: NotRequired[int | None]


@dataclass(frozen=True)
class Finding:
    """One reason to doubt a result. Its `code` never changes, whatever its sentences come to say."""

    code: str
    cause: str
    remedy: str = ""
    parameters: list[str] = field(default_factory=list)  # These are labelled as in the summary or the plan.
    rows: list[str] = field(default_factory=list)  # These are the observed rows that the cause names.

    @property
    def text(self) -> str:
        """`run.warnings` shows this."""
        return f"{self.cause} {self.remedy}" if self.remedy else self.cause


@dataclass(frozen=True)
class Result:
    warnings: list[str]
    findings: list[Finding] = field(default_factory=list)  # Older stores have only the warnings' text.
    seconds: dict[str, float] = field(default_factory=dict)
    acceptance: dict[str, float] = field(default_factory=dict)
    simulations: dict[str, int] = field(default_factory=dict)
    calibration: dict[str, Any] = field(default_factory=dict)
    plan: list[PlanRow] = field(default_factory=list)
    unchecked: str = "the release that made this run did not estimate errors"  # why, where there are none
    magnified: dict[str, float] = field(default_factory=dict)  # what a large plate adds to these errors
