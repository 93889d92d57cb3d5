"""Help in which commands and flags come in groups."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

# For each module of commands, its title in the help and a summary of each command.
_TITLES = {
    "corrections": "From ntuples to corrections",
    "large_samples": "Large samples",
    "toys": "Toy detectors",
}
COMMAND_GROUPS = {
    "corrections": {
        "inspect": "Show what an ntuple, histogram file or calibration holds.",
        "derive": "Derive a calibration from ntuples, and measure its closure.",
        "closure": "Measure a saved calibration's closure on other files.",
        "compare": "Put calibrations or studies side by side, with ratios.",
        "apply": "Write friend trees with calibrated jets.",
        "export": "Write a calibration for correctionlib, as CMS text or for ATLAS.",
    },
    "large_samples": {
        "skim": "Write matched jets as a flat tree.",
        "fill": "Histogram one shard of the input.",
        "merge": "Add histogram files.",
        "scan": "Repeat a study over a grid of settings.",
    },
    "toys": {
        "toy": "Run the whole study on toy jets.",
        "predict": "Predict closure and resolution, with no sampling.",
        "simulate": "Write toy events in NanoAOD layout.",
        "paper": "Reproduce the six figures of arXiv:1609.05195.",
    },
}

_OTHER_FLAGS = "Options"
_FLAG_GROUPS = {
    _OTHER_FLAGS: "",
    "Toy detector": "model sigma jets points events",
    "The calibration": "estimator by feature offset mass eta_correction after bins method "
    "core_window iterations corrected_parameters extrapolation outside reco_threshold recover "
    "response_scale",
    "Checking it": "tolerance holdout seed",
    "What to read": "preset tree quantity truth reco truth_mass reco_mass truth_eta truth_phi "
    "reco_eta reco_phi weight event unit variable friend threshold_on axes skip_bad_files",
    "Matching and selection": "cut select_truth select_reco lepton_overlap max_dr dr match_index "
    "leading truth_isolation reco_isolation",
    "Where it runs": "threads workers scheduler resume checkpoint_every",
    "What it writes and prints": "report label force table as_json quiet help",
}


class GroupedFlags(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        records = {each.name: each.get_help_record(ctx) for each in self.get_params(ctx)}
        groups = {
            title: [records.pop(n) for n in names.split() if n in records]
            for title, names in _FLAG_GROUPS.items()
        }
        groups[_OTHER_FLAGS] = list(records.values())
        for title, own in groups.items():
            if rows := list(filter(None, own)):
                with formatter.section(title):
                    formatter.write_dl(rows)


class GroupedCommands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for module, commands in COMMAND_GROUPS.items():
            with formatter.section(_TITLES[module]):
                formatter.write_dl(list(commands.items()))
