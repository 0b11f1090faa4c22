"""Notes are what the stages of a run tell each other. Each record in the store carries some.

They become JSON only in `store/codec.py`. A field added within a format version needs a default, which
is what an older store reads as.
"""

from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

from lfgibbs_ray.arrays import Json


@dataclass(frozen=True, kw_only=True)
class Notes:
    """Every record says how long it took to make."""

    seconds: float = 0.0


@dataclass(frozen=True, kw_only=True)
class ShardNotes(Notes):
    rows: int
    failed: int
    first_error: str | None = None


@dataclass(frozen=True, kw_only=True)
class Plan(Notes):
    """This is the plan of the automatic sweep. Its lists hold columns and expressions; see
    `auto/expressions.py`.
    """

    outer: list[Any]
    members: list[Any]
    collapsed: bool
    location: list[Any]
    rescale: bool
    locates_all: bool = False
    statistics: Json = field(default_factory=dict)
    shared: list[Any] = field(default_factory=list)  # These are the large parts of the `location`.


class Limits(TypedDict):
    """Each element may have a value on either side, beyond which the simulator always failed."""

    low: list[float | None]
    high: list[float | None]


@dataclass(frozen=True)
class Border:
    """The simulator always failed where a weighted sum passed `limit`; see `simulation/failures.py`."""

    plate: str | None  # The border holds for each member of this plate, if one is named.
    names: list[str]
    form: str
    centre: list[float]
    weights: list[float] = field(default_factory=list)
    limit: float = 0.0


@dataclass(frozen=True)
class FailureRegion:
    borders: list[Border] = field(default_factory=list)
    unexplained: float = 0.0  # This share of all simulations lies among failures, and beyond no border.


@dataclass(frozen=True)
class Envelope:
    """This is the range of each feature, and then of each target, among the rows that a fit has seen."""

    low: list[float]
    high: list[float]


class CloseRange(TypedDict):
    """This is a fit's worst bias on the few held-out simulations that are nearest to a data set."""

    dataset: int | None
    simulations: int
    bias: float
    rows: float
    tests: int


class Calibration(TypedDict, total=False):
    """This says how a fit does on held-out simulations, and is empty where there were too few.

    It is a dict, because `run.info` shows it as it is.
    """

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
    limits: Any = None  # This holds one column's `Limits`, or those of each target by name.
    failures: FailureRegion = field(default_factory=FailureRegion)
    unusable: float = 0.0
    name: str = ""
    dataset: int | None = None
    calibration: Calibration = field(default_factory=Calibration)
    reused: bool = False
    first: list[float] = field(default_factory=list)  # These stand in for the values before a series.
    # An automatic fit also records its share of the simulations, and its features as expressions.
    share: float | None = None
    expressions: list[Any] = field(default_factory=list)
    passed_over: list[Any] = field(default_factory=list)
    shared: list[Any] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class SurveyNotes(Notes):
    """Each data set from the `first` on has its list of signs that it lies `outside` the simulations."""

    first: int
    outside: list[list[str]]


@dataclass(frozen=True, kw_only=True)
class BoxNotes(Notes):
    """This says where a round simulates. It follows the round `after`, and any between are skipped."""

    box: dict[str, list[Any]]
    after: int | None = None
    most: int | None = None  # No more simulations than this are worth making.
    dependent: list[list[int]] | None = None  # Along these axes, each group's values depend on each other.
    modes: bool = False  # The chains stayed in separate modes.
    settled: bool = False  # The region had stopped moving.
    tops_up: bool = False  # The round only adds to the one before, in the same region.


@dataclass(frozen=True)
class Layout:
    """This says how summaries of one shape are read as rows; see `updates/elements/layout.py`."""

    outputs: list[str]
    split: int | None = None  # The entries along this axis are the outputs of one row.
    along: int | None = None  # Along this axis, a row remembers `lags` earlier ones.
    lags: int = 0
    placed: bool = False  # Each element has a curve of its own.


@dataclass(frozen=True)
class StatedRoute:
    """The manifest names a run's route, and the rules that its rounds follow."""

    name: str
    rounds: str


@dataclass(frozen=True)
class ExactOutputs:
    """These are the outputs for which a row's function returns a distribution."""

    families: dict[str, str] = field(default_factory=dict)  # These are exact, each in this SciPy family.
    drawn: dict[str, str] = field(default_factory=dict)  # These are simulated, each for this reason.


@dataclass(frozen=True, kw_only=True)
class LayoutNotes(Notes):
    """Each group of a whole data set's summaries has a layout. The list is empty if they are not rows."""

    layouts: list[Layout]


@dataclass(frozen=True, kw_only=True)
class ScoreNotes(Notes):
    """These are the misfits beyond chance; see `updates/elements/score_test.py`."""

    simulations: int
    bias: float = 0.0
    spread: float = 1.0
    accepted: bool | None = None  # The run goes on with these densities. Older stores do not say.


@dataclass(frozen=True, kw_only=True)
class ObservationNotes(Notes):
    """A particle filter weighs its particles by these outputs' densities, given the hidden state."""

    exact: ExactOutputs
    learned: list[str]
    rows: int  # The learned ones had so many simulated rows.


@dataclass(frozen=True, kw_only=True)
class PathPlan(Notes):
    """Each record of paths holds one of these spans of pairs; see `routes/process/paths.py`."""

    spans: list[list[int]]
    check_spans: list[list[int]]  # Each record of the filters that check the likelihood holds one of these.
    ahead: int  # A filter simulates each row's outputs so many times, from the rows before it.
    series: str | None  # These two name columns of the table.
    time: str | None


@dataclass(frozen=True)
class FilterCheck:
    """This is what particle filters say about a learned likelihood; see `diagnostics/filters.py`."""

    paths: int  # So many draws have hidden paths.
    draws: int
    particles: list[int]  # A row had at least the first number, and at most the second.
    series: int
    checked: int
    unchecked: list[str]  # These are the first of the other series.
    noisy: int  # The filters of so many series are unreliable.
    named_series: list[str]  # These are the worst of them.
    named_rows: list[str]  # Each of those has this hardest row.
    errors: dict[str, float]
    resolutions: dict[str, float]  # The filters' noise alone would show an error of this size.
    beyond_chance: list[str]


@dataclass(frozen=True, kw_only=True)
class ReviewNotes(Notes):
    """A review estimates each parameter's error, for the data sets from `dataset` on."""

    dataset: int
    strange: int  # So many observed rows have almost no density.
    named: list[str]  # These are the worst of them.
    outside: list[str]  # These parents of the rows leave the simulations.
    errors: dict[str, float]
    near: float | None = None  # So many simulations of a whole data set lie near the posterior.
    edge: float = 0.0  # This share of the draws lies at the edge of the last round's region.
    conflict: list[str] = field(default_factory=list)  # These parameters lie far out in their priors.
    unmatched: list[str] = field(default_factory=list)  # No near simulation has these summaries' pattern.
    coverage_unknown: bool = False  # A borrowed density came without a sample of its simulations.
    varying: list[str] = field(default_factory=list)  # These outputs' "exact" densities are random here.
    ruled_out: list[str] = field(default_factory=list)  # These rows have no exact density at some draws.
    overshrunk: list[str] = field(default_factory=list)  # The rows want these effects to be far larger.
    endless: list[str] = field(default_factory=list)  # This censored output is not always finite.
    filters: FilterCheck | None = None


@dataclass(frozen=True, kw_only=True)
class PanelNotes:
    """These are the words on the panels that set a table's groups beside their predictions."""

    group: str  # This is empty if one panel holds all rows.
    groups: int
    titles: list[str]  # These groups are shown. The one that fits worst comes first.
    axis: str
    ticks: list[str]  # If the axis has labels, its numbers count through these.
    dated: bool  # Its numbers are then days since 1970.
    censored: str  # This output is censored, in the data and in their replicates.
    has_states: bool  # Hidden states were drawn anew.
    outputs: dict[str, str]  # This says what each output's axis shows.


@dataclass(frozen=True, kw_only=True)
class PreviewNotes(Notes):
    simulations: int
    panels: PanelNotes | None = None


@dataclass(frozen=True)
class BlockNotes:
    """This says how far a block of chains has come. A checkpoint also keeps its generator's state."""

    sweep: int
    seconds: dict[str, float]
    tallies: dict[str, list[list[float]]]
    generator: Json = field(default_factory=dict)


@dataclass(frozen=True)
class Description:
    """This describes an update for the manifest. `columns` pairs each automatic fit with a remark."""

    parameters: str
    by: str  # A resume compares this identifier, so it never changes. Ours are in `store/keys.py`.
    options: Json = field(default_factory=dict)
    columns: list[tuple[str, str]] = field(default_factory=list)


class PlanRow(TypedDict):
    parameters: str
    how: str
    features: list[str]


class Verdict(TypedDict):
    """This is the result of a check on request, or of the user's own. `run.info` shows it as it is."""

    warnings: list[str]
    findings: NotRequired[list[Json]]  # Each is a `Finding`. Older stores and the user's checks have none.
    finding: NotRequired[str]  # This sentence gives the check's figures.
    histogram: NotRequired[list[float]]
    size: NotRequired[int | None]


@dataclass(frozen=True)
class Finding:
    """A finding is one reason to doubt a result. Its `code` never changes, though its sentences may."""

    code: str
    cause: str
    remedy: str
    parameters: list[str] = field(default_factory=list)  # These are labelled as in the summary or the plan.
    rows: list[str] = field(default_factory=list)  # These are the observed rows that the cause names.

    @property
    def text(self) -> str:
        """`run.warnings` shows this."""
        return f"{self.cause} {self.remedy}"


@dataclass(frozen=True)
class Result:
    warnings: list[str]
    findings: list[Finding] = field(default_factory=list)  # Older stores have only the warnings' text.
    seconds: dict[str, float] = field(default_factory=dict)
    acceptance: dict[str, float] = field(default_factory=dict)
    simulations: dict[str, int] = field(default_factory=dict)
    calibration: dict[str, Any] = field(default_factory=dict)
    plan: list[PlanRow] = field(default_factory=list)
    # This says why the errors were not estimated, and is empty if they were.
    unchecked: str = "the release that made this run did not estimate errors"
    magnified: dict[str, float] = field(default_factory=dict)  # A large plate adds these errors.
