"""What a set of histograms says of where it came from."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from jetcal.base.file_header import digest
from jetcal.base.findings import Finding, read_findings, stored_findings
from jetcal.config.input_files import specifications
from jetcal.config.provenance import Provenance
from jetcal.config.settings import FileSettings, StudySettings
from jetcal.ntuple.dataset import WHOLE, Shard
from jetcal.response.thresholds.known import KnownCuts

_MOST_NAMED = 50


@dataclass(frozen=True)
class ShardRecord:
    """Part `shard` of `of`, of the list of files whose fingerprint is `sample`."""

    sample: str
    shard: int
    of: int


@dataclass(frozen=True)
class FillRecord:
    """All that is needed to check that histograms belong together, and to analyse them later.

    Attributes
    ----------
    shards
        The parts of the sample that the histograms hold.
    warnings
        Those that were raised when the files were opened.
    calibrations
        By estimator, the fingerprints of the calibrations behind any calibrated histograms.
    allow_missing
        Whether the user chose to go on without some of the shards.
    """

    provenance: Provenance
    shards: tuple[ShardRecord, ...]
    warnings: tuple[Finding, ...] = ()
    known_cuts: KnownCuts = field(default_factory=KnownCuts)
    calibrations: Mapping[str, str] = field(default_factory=dict)
    allow_missing: bool = False

    @classmethod
    def of_shard(cls, provenance: Provenance, shard: Shard = WHOLE) -> "FillRecord":
        settings = provenance.settings
        files = specifications(settings.files) if isinstance(settings, FileSettings) else None
        return cls(provenance, (ShardRecord(digest(files), *shard),))

    @property
    def settings(self) -> StudySettings:
        assert isinstance(self.provenance.settings, StudySettings)
        return self.provenance.settings

    def with_settings(self, settings: StudySettings) -> "FillRecord":
        return replace(self, provenance=replace(self.provenance, settings=settings))

    @property
    def missing_shards(self) -> str:
        """Names the shards that are missing; empty if there are none."""
        present = {(part.sample, part.shard) for part in self.shards}
        splits = {part.sample: part.of for part in self.shards}
        missing = [
            f"{shard}/{count}" + (f" (or {count}/{count})" if shard == 0 else "")
            for sample, count in splits.items()
            for shard in range(count)
            if (sample, shard) not in present
        ]
        more = f" and {len(missing) - _MOST_NAMED} more" if len(missing) > _MOST_NAMED else ""
        return f"missing shards: {', '.join(missing[:_MOST_NAMED])}{more}" if missing else ""

    def as_dict(self) -> dict[str, Any]:
        return {
            **self.provenance.as_dict(),
            "parts": [asdict(part) for part in self.shards],
            # With no codes, the fingerprint of a run is the one that earlier releases gave it.
            **(stored_findings(self.warnings) if self.warnings else {"warnings": []}),
            "known_cuts": asdict(self.known_cuts),
            "calibrations": dict(self.calibrations),
            "allow_missing": self.allow_missing,
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], version: int) -> "FillRecord":
        return cls(
            Provenance.from_dict(stored),
            tuple(ShardRecord(**part) for part in stored["parts"]),
            tuple(read_findings(stored)),
            KnownCuts() if version == 1 else KnownCuts.from_dict(stored["known_cuts"]),
            stored["calibrations"],
            stored["allow_missing"],
        )
