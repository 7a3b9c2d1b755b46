"""`jaxmh rates`: the permeability, the relaxation time and a passage time of a profile."""

import argparse

from jaxmh.calibrate.results import rates
from jaxmh.cli import output
from jaxmh.cli import profile as profile_input
from jaxmh.cli.output import Report, line


def run(options: argparse.Namespace) -> Report:
    """Read the profile, and return the summary of its rates."""
    profile, report = profile_input.read(options)
    with output.working("integrating"):
        speed, speed_unit = output.in_cm_per_s(
            rates.permeability(profile, options.reference), profile
        )
        relaxation = rates.relaxation_time(profile)
        passage = options.passage and rates.passage_time(profile, *options.passage)
    bulk, way = output.bulk_of(profile, options.reference)
    report = report.then(output.rate("permeability", "permeability", speed, speed_unit, way))
    report = report.then(
        output.rate("relaxation_time", "relaxation", relaxation, profile.time_unit)
    )
    values = {"reference": bulk, "period": profile.period}
    values["units"] = report.values["units"] | {"permeability": speed_unit}
    if passage:
        way = "from x = {:g} to {:g}".format(*options.passage)
        report = report.then(
            output.rate("passage_time", "passage", passage, profile.time_unit, way)
        )
    else:
        values |= dict.fromkeys(["passage_time", "passage_time_stderr", "passage_time_interval"])
    errors = "the widest that the table's errors allow: it does not say how they are correlated"
    if profile.diffusivity_stderr is None and profile.free_energy_stderr is None:
        errors = "none: the table is taken as exact, and as linear between its rows"
    return report.then(Report(values, [line("errors", errors)]))
