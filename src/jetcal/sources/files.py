"""Files opened as a source: as ntuples, as jetcal's histogram files or as a user's histograms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from jetcal.base.choices import FLAVOUR
from jetcal.base.errors import BadFileError, JetcalError
from jetcal.base.findings import Finding
from jetcal.base.options import as_list
from jetcal.base.own_files import HISTOGRAMS, declared_kind
from jetcal.base.root_records import has_key, top_keys
from jetcal.calibration.chain import Chain
from jetcal.calibration.existing_correction import ExistingCorrection
from jetcal.config.input_files import InputFile, is_histogram
from jetcal.config.input_options import InputOptions
from jetcal.config.presets import PRESETS
from jetcal.config.provenance import Provenance
from jetcal.config.resolve_settings import override
from jetcal.config.settings import (
    FIXED_BY_CALIBRATION,
    FileSettings,
    MethodSettings,
    SampleSettings,
)
from jetcal.execution.engine import Engine
from jetcal.histograms.profiles import WATCHED_VARIABLES
from jetcal.histograms.record import FillRecord
from jetcal.ntuple.dataset import WHOLE, Shard, open_dataset
from jetcal.ntuple.finding import FoundFiles, find_files, is_tree_name
from jetcal.ntuple.formats import errors_mean_bad_file, open_tree_file
from jetcal.ntuple.formats.tree import close_trees
from jetcal.ntuple.read_plan import Request
from jetcal.ntuple.remote import open_bytes
from jetcal.response.pairs import (
    MASS_RATIO,
    RECO_PT,
    TRUE_MASS_RATIO,
    TRUTH_ETA,
    TRUTH_MASS,
    TRUTH_PT,
)
from jetcal.response.regions import Regions
from jetcal.sources.shards import HistogramSource, ShardPairSource
from jetcal.sources.source import PairSource, Source, choose_binning
from jetcal.sources.stand_ins import UserHistogramSource
from jetcal.sources.stream import Keep, PairStream
from jetcal.sources.user_histograms import names_histogram

Content = Literal["ntuple", "histogram file", "user histogram"]


# The cells must be known before any jet is, so that shards add up. With many regions their
# range is cut to what colliders produce, to save memory.
_MANY_REGIONS = 16
_WIDE_RANGE = (0.1, 9e6)
_COLLIDER_RANGE = (1.0, 9e3)


def content_of(item: InputFile, tree: object = None) -> Content:
    """`tree` is the option of that name, which may also name a histogram."""
    if item.in_memory:
        return "user histogram" if is_histogram(item.in_memory.value) else "ntuple"
    name = item.tree or (tree if isinstance(tree, str) else None)
    with errors_mean_bad_file(item.path):
        source = open_bytes(item.address)
        if declared_kind(source) == HISTOGRAMS:
            return "histogram file"
        keys = top_keys(source)
    may_be_histogram = keys and (name or not has_key(keys, "TTree"))
    return (
        "user histogram"
        if may_be_histogram and names_histogram(open_tree_file(item), name)
        else "ntuple"
    )


def open_files(values: Mapping[str, Any], engine: Engine, chains: Sequence[Chain] = ()) -> Source:
    """Ntuples or histograms, to derive from or to measure the closure of `chains` on."""
    found = find_files(values.get("files", []))
    try:
        content = content_of(found.files[0], values.get("tree"))
    except BadFileError:
        if not values.get("skip_bad_files"):
            raise
        content = "ntuple"
    if content == "ntuple":
        return NtupleSource(found, values, engine, chains)
    if content == "user histogram":
        settings, after = _settings(values, chains)
        if chains:  # How the calibration's ntuples were read means nothing here.
            typed = {key: getattr(settings, key) for key in settings.model_fields_set}
            unasked = set(InputOptions.model_fields) - set(values)
            settings = FileSettings.parse({k: v for k, v in typed.items() if k not in unasked})
        return UserHistogramSource(settings, found.without_repeats(), chains, after)
    source = HistogramSource(found, values)
    needs_pairs = isinstance(source.settings, FileSettings) and source.settings.needs_single_jets
    return ShardPairSource(source) if needs_pairs and not chains else source


class NtupleSource(PairSource):
    """All ntuples for a whole study, or one `shard` of them to be histogrammed."""

    def __init__(
        self,
        found: FoundFiles,
        values: Mapping[str, Any],
        engine: Engine,
        chains: Sequence[Chain] = (),
        shard: Shard | None = None,
    ) -> None:
        settings, self.after = _settings(values, chains)
        if settings.axes:
            raise JetcalError("axes describes a histogram, and the input is an ntuple")
        many = Regions.from_edges(settings.by).count > _MANY_REGIONS
        self.binning = choose_binning(settings, *(_COLLIDER_RANGE if many else _WIDE_RANGE))
        is_raw_fill = shard is not None and not (chains or settings.needs_single_jets)
        shard = shard or WHOLE
        needed = [*settings.by, *settings.feature, *self.after.variables]
        needed += [name for chain in chains for name in chain.variables]
        needed += ["rho", "area", "eta"] if settings.offset else []
        if settings.mass or any(chain.mass_step for chain in chains):
            needed += [TRUTH_MASS, TRUE_MASS_RATIO, MASS_RATIO]
        if settings.eta_correction or any(chain.eta_correction for chain in chains):
            needed += [TRUTH_ETA, "eta"]
        watched = [] if is_raw_fill else [*WATCHED_VARIABLES, TRUTH_PT, RECO_PT]
        if settings.has_earlier_steps or any(chain.earlier for chain in chains):
            watched.append(FLAVOUR)
        given = settings.input_options()
        request = Request(given, needed, watched)
        dataset = open_dataset(found, request, shard, partial(engine.map, "opening files"))

        keep: Keep = "anywhere" if settings.needs_single_jets else "locally"
        # The closure of a smooth chain looks for thresholds in a second pass, unless it is a shard.
        looks_again = shard == WHOLE and any(c.smooth_in or c.mass_step for c in chains)
        if is_raw_fill or (chains and not looks_again):
            keep = "never"
        self.stream = PairStream(dataset.read, dataset.chunks, keep)
        self.files = dataset.found.paths
        self.skipped = dataset.skipped

        options = dataset.options
        self._uses_max_dr = dataset.plan.quantities.matched or options.dr is not None
        resolved = settings.model_copy(update={**dict(options), "files": dataset.found.as_recorded})
        handed_on = given.model_copy(update={"dr": options.dr, "friend": options.friend})
        provenance = Provenance(resolved, tuple(dataset.inputs), _departures_from_preset(handed_on))
        self.record = replace(
            FillRecord.of_shard(provenance, shard),
            warnings=tuple(dataset.warnings),
            known_cuts=dataset.plan.known_cuts,
        )
        self.variables = tuple(dataset.plan.quantities.variables)
        self.start_from(self.after)

    def config(self) -> dict[str, Any]:
        """max_dr is left out where it has no effect, since stating it would cut on a stored dR."""
        config = super().config()
        if not self._uses_max_dr:
            del config["max_dr"]
        return config

    def close(self) -> None:
        super().close()
        close_trees()


def _departures_from_preset(options: InputOptions) -> InputOptions:
    """The options that differ from the preset's. Only these suit files of another layout too."""
    usual: dict[str, Any] = {"skip_bad_files": options.skip_bad_files}
    if preset := PRESETS.get(options.preset or ""):
        usual |= {**preset.required, **preset.optional}
        usual |= {"unit": preset.unit, "preset": options.preset}
    typed = options.model_dump(exclude_defaults=True)
    return InputOptions.parse({key: v for key, v in typed.items() if v != usual.get(key)})


def _settings(
    values: Mapping[str, Any], chains: Sequence[Chain]
) -> tuple[FileSettings, ExistingCorrection]:
    if chains:
        return FileSettings.parse(closure_settings(chains, values)), ExistingCorrection()
    after = ExistingCorrection.named(values.get("after"))
    # To name the branch of a mass is to ask for its calibration.
    names_a_mass = any(values.get(key) is not None for key in ("truth_mass", "reco_mass"))
    implied = {"mass": True} if names_a_mass else {}
    settings = FileSettings.parse({**implied, **values, "after": after.text})
    if after.provenance:  # Its variables are read as they were when it was derived.
        earlier = after.provenance.given.variable
        inherited = {
            n: earlier[n] for n in after.variables if n in earlier and n not in settings.feature
        }
        if inherited:
            settings = settings.model_copy(update={"variable": inherited | settings.variable})
    return settings, after


def inherited_study_settings(chain: Chain) -> dict[str, Any]:
    """A toy's threshold belongs to its model, and is not handed on."""
    settings = chain.provenance.settings
    keys = {"bins"}
    if isinstance(settings, SampleSettings):
        keys |= {"reco_threshold", "recover", "response_scale"}
    return settings.model_dump(include=keys, exclude_none=True)


def inherited_input_options(chain: Chain, given: Mapping[str, Any]) -> dict[str, Any]:
    """Reuse the input options of the run that derived this calibration, unless a preset is given.

    The raw value is then read in the same way.
    """
    used = chain.provenance.given.model_dump(exclude_unset=True)
    earlier = used if given.get("preset") is None else {}
    if "quantity" in used:  # It picks the branches of any preset.
        earlier["quantity"] = used["quantity"]
    # Friends that were listed one by one belong to the files of that run.
    if friends := [name for name in earlier.pop("friend", ()) if "{" in name or is_tree_name(name)]:
        earlier["friend"] = friends
    if given.get("reco") is not None:
        earlier.pop("unit", None)  # It was the unit of another branch.
    return override(earlier, given)


def _differs(key: str, given: Any, used: Any) -> bool:
    return str(as_list(given) if key == "estimator" else given).lower() != str(used).lower()


def closure_settings(chains: Sequence[Chain], given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` on top of what the calibrations were derived with, and binned by their variables."""
    first = chains[0]
    names = [chain.estimator.name for chain in chains]
    if len(set(names)) < len(names) or any(c.last.regions != first.last.regions for c in chains):
        raise JetcalError(
            "calibrations measured together need different estimators and the same `by`"
        )
    merged = override(inherited_study_settings(first), inherited_input_options(first, given))
    by = MethodSettings.parse({"by": merged.get("by")}).by
    if fixed := sorted(FIXED_BY_CALIBRATION.intersection(given)):
        used = first.provenance.settings.model_dump()
        if differing := [key for key in fixed if _differs(key, given[key], used.get(key))]:
            message = Finding(
                "unused_setting",
                f"{', '.join(differing)} has no effect on closure: the calibration has its own",
            )
            message.warn(stacklevel=2)
    kept = {key: value for key, value in merged.items() if key not in FIXED_BY_CALIBRATION}
    return {**kept, "by": first.last.regions.as_dict() | by}
