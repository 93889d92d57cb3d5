"""jetcal simulate."""

from typing import Any

from jetcal.cli import flags
from jetcal.cli.terminal import progress_display
from jetcal.config.settings import SimulationSettings

EXAMPLE = "jetcal simulate --model calorimeter --events 100000 -o events.root"


@flags.flags_of(SimulationSettings)
def run(output: flags.OutputFile, force: flags.Force = False, **settings: Any) -> None:
    from jetcal.api.ntuples import simulate

    parsed = SimulationSettings.parse(settings)
    flags.refuse_existing(output, force)
    with progress_display() as progress:
        simulate(output, parsed, progress)
    print(f"Wrote {parsed.events:,} events to {output}")
