"""Comparison of a published value with the measured one, and the tally for a paper."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum


class ComparisonBasis(StrEnum):
    """What a measured value within its tolerance demonstrates."""

    PRINTED = "printed"  # a two-sided match, with the paper's parameters
    FITTED = "fitted"  # a two-sided match, with fitted parameters
    BOUND = "bound"  # only that other parameters do no worse
    WIDENED = "widened"  # inconclusive: the tolerance is wider than a match allows
    VARIANT = "variant"  # nothing about a published value: the problem differs
    CLAIM = "claim"  # that a qualitative statement of the paper meets its criterion


@dataclass(frozen=True)
class ComparisonCell:
    """One entry of a table. The field names are keys of the JSON output.

    Attributes:
        paper: The published value. Infinity stands for "did not converge". For a claim it is the
            ideal value, such as 1 for the ratio of iteration counts that are said to be constant.
        low: The lowest value that counts as reproduced.
        high: The highest such value.
        exemption: The reason why the cell is shown but not judged, or None.
        basis: What a value within the tolerance demonstrates.
        series: For a claim, the labelled measurements from which ``measured`` is computed.
    """

    table: str
    row: str
    column: str
    paper: float
    measured: float
    low: float
    high: float
    exemption: str | None = None
    _: KW_ONLY
    basis: ComparisonBasis = ComparisonBasis.PRINTED
    series: Mapping[str, float] = field(default_factory=dict)

    @property
    def is_within_tolerance(self) -> bool:
        """Whether the measured value is within the tolerance."""
        return bool(self.low <= self.measured <= self.high)

    @property
    def has_failed(self) -> bool:
        """Whether the cell is judged, and is outside its tolerance."""
        return not self.is_within_tolerance and not self.exemption

    @property
    def outcome(self) -> str | None:
        """The attribute of :class:`Tally` that counts the cell; None if it is not published."""
        if self.basis in (ComparisonBasis.VARIANT, ComparisonBasis.CLAIM):
            return None
        if self.has_failed:
            return "missed"
        if self.exemption or self.basis is ComparisonBasis.WIDENED:
            return "no_verdict"
        return {
            ComparisonBasis.PRINTED: "matched",
            ComparisonBasis.FITTED: "fitted",
            ComparisonBasis.BOUND: "beaten",
        }[self.basis]


@dataclass(frozen=True)
class Tally:
    """The outcomes of a paper's published values. The other attributes sum to ``printed``.

    Attributes:
        printed: The number of published values.
        matched: Within the two-sided tolerance, with the paper's parameters.
        fitted: Within the two-sided tolerance, with fitted parameters.
        beaten: No worse than the published value, with other parameters.
        missed: Judged, and outside the tolerance.
        no_verdict: Shown, but not judged.
        skipped: Not in the subset, if this run is not ``full``.
        not_run: Not computed, if this run is ``full``.
    """

    printed: int
    matched: int = 0
    fitted: int = 0
    beaten: int = 0
    missed: int = 0
    no_verdict: int = 0
    skipped: int = 0
    not_run: int = 0

    @classmethod
    def from_cells(cls, cells: Sequence[ComparisonCell], printed: int, full: bool) -> Tally:
        """Count ``cells`` by outcome.

        Args:
            cells: The computed cells.
            printed: The number of values that the paper publishes.
            full: Whether all cells were requested. Missing cells count as ``not_run`` if so, and as
                ``skipped`` otherwise.
        """
        counts = Counter(cell.outcome for cell in cells if cell.outcome)
        counts["not_run" if full else "skipped"] = printed - counts.total()
        return cls(printed, **counts)

    @property
    def omitted_count(self) -> int:
        """The number of published values that this run does not judge."""
        return self.no_verdict + self.skipped + self.not_run
