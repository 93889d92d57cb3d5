"""jetcal simulate."""

from typing import Any

from jetcal.base.files import as_path
from jetcal.base.own_files import refuse_existing
from jetcal.cli import flags
from jetcal.cli.terminal import Outcome, progress_display
from jetcal.config.settings import SimulationSettings

EXAMPLE = "jetcal simulate --model calorimeter --events 100000 -o events.root"


@flags.flags_of(SimulationSettings)
def run(output: flags.OutputFile, force: flags.Force = False, **settings: Any) -> Outcome:
    from jetcal.api.ntuples import simulate

    parsed = SimulationSettings.parse(flags.given(settings))
    refuse_existing(as_path(output), force)
    with progress_display() as progress:
        simulate(output, parsed, progress)
    summary = {"written": [output], "events": parsed.events}
    return Outcome(summary, [f"Wrote {parsed.events:,} events to {output}"])
