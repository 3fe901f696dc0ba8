"""Time torch_hsmc and its peers on the same work, and check that their answers agree.

Each contender has a fresh process for each work. Only one runs at a time, and they take turns in
rounds, so that a slow spell of the machine falls on all alike. The exit status is 1 if a contender
fails or disagrees; a missed speed target is only reported.
"""

import argparse
import contextlib
import importlib.metadata
import importlib.util
import math
import os
import platform
import sys
import traceback
from pathlib import Path

import numpy as np
import speed_chart
from contenders import CONTENDERS, works
from contenders.process import Entrant

FILTERS = ["large", "batched", "long"]
FORWARD = [*FILTERS, *works.MODELS, "dhaka", "online", "pmmh", "multilevel"]
BACKWARD = ["training", *works.GRADIENTS]
WORKS = [*FORWARD, *BACKWARD, "pima"]
FILTER_PEERS = ["particles", "pydpf", "cuthbert"]
# Standard errors come from few runs, so their ratios have heavy tails.
STANDARD_ERRORS_ALLOWED = 6
FEWEST_ANSWERS = 7
PIMA_RUNS_PER_ROUND = 5
SECONDS_PER_ROUND = 0.2


def measure(work, names, options):
    """The records of the contenders that finished, by name, and a line for each that failed."""
    calls = math.ceil(FEWEST_ANSWERS / options.repeats)
    if work.kind == "evidence":
        calls = max(calls, PIMA_RUNS_PER_ROUND)
    entrants, failures = {}, []

    def attempt(name, action, *arguments):
        try:
            action(*arguments)
        except Exception as error:
            traceback.print_exc()
            failures.append(f"{name} failed on {work.title}: {error!r}")
            del entrants[name]

    with contextlib.ExitStack() as stack:
        for name in names:
            entrants[name] = stack.enter_context(Entrant(name, options.keep_cache))
            attempt(name, entrants[name].start, work, options.device)
        for _ in range(options.repeats):
            for name, entrant in list(entrants.items()):
                attempt(name, entrant.take_turn, calls, 0 if options.quick else SECONDS_PER_ROUND)
    return {name: entrant.record for name, entrant in entrants.items()}, failures


def gap_between(first, second):
    """The difference of two samples' means, in standard errors, if they share one law."""
    squares = len(first) * first.var() + len(second) * second.var()
    variance = squares / (len(first) + len(second) - 2) * (1 / len(first) + 1 / len(second))
    return abs(first.mean() - second.mean()) / math.sqrt(variance)


def gap_from_reference(log_evidence):
    """The distance from Pima's known log-evidence, in standard errors."""
    variance = log_evidence.var(ddof=1)
    # It is Ẑ that is unbiased, so its logarithm is low by half its variance.
    error = log_evidence.mean() + variance / 2 - works.PIMA_LOG_EVIDENCE
    return abs(error) / math.sqrt(variance / len(log_evidence) + works.PIMA_UNCERTAINTY**2)


def disagreements(work, records):
    """Print how well the answers agree, and return a line for each that does not."""
    if work.kind == "evidence":
        standard = f"the reference, {works.PIMA_LOG_EVIDENCE}"
        gaps = {
            (name, "log-evidence"): gap_from_reference(record.sample("log-evidence"))
            for name, record in records.items()
        }
    elif len(records) > 1:
        standard = max(records, key=lambda name: len(records[name].answers))
        gaps = {
            (name, what): gap_between(record.sample(what), records[standard].sample(what))
            for name, record in records.items()
            for what in record.answers[0]
            if name != standard
        }
    else:
        print("  One contender, so its answers are not checked.")
        return []
    worst = np.max(list(gaps.values()))
    print(f"  Answers are within {worst:.1f} standard errors of {standard}.")
    return [
        f"{name} disagrees on {work.title}: {what} is {gap:.1f} standard errors from {standard}"
        for (name, what), gap in gaps.items()
        if not gap <= STANDARD_ERRORS_ALLOWED  # NaN must fail too.
    ]


def unit_of(work, name):
    """The unit of a contender's time, and what its seconds are multiplied by."""
    if work.kind in ("filtering", "models"):
        return "ns/particle-step", 1e9 / work.particle_steps
    if work.kind == "online":
        return "µs/step", 1e6 / work.y.size
    if work.kind == "pmmh":
        chains = 1 if name == "particles" else works.Nile.chains
        return "ms/draw", 1e3 / (works.Nile.draws * chains)
    return "ms/step" if work.kind == "training" else "ms", 1e3


def cost(work, name, record):
    """The figure that is compared, with a low and a high value that show its spread."""
    low, median, high = np.quantile(record.seconds, [0.25, 0.5, 0.75])
    if work.kind != "evidence":
        scale = unit_of(work, name)[1]
        return median * scale, low * scale, high * scale
    costs = median * (record.sample("log-evidence") - works.PIMA_LOG_EVIDENCE) ** 2
    error = costs.std(ddof=1) / math.sqrt(len(costs))
    return costs.mean(), costs.mean() - error, costs.mean() + error


def figure(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def print_table(work, records):
    unit, spread = unit_of(work, "")[0], "quartiles"
    if work.kind == "evidence":
        unit, spread = "MSE × s", "± standard error"
    row = "  {:10}{:>17}{:>21}{:>8}{:>6}{:>10}{:>9}{:>11}{:>9}{:>14}".format
    timings = ("runs", "median s", "first s", "compile s", "peak MB")
    print(row("", unit, spread, "÷ best", *timings, "log-evidence"))
    best = min(cost(work, *entry)[0] for entry in records.items())
    for name, record in records.items():
        middle, low, high = cost(work, name, record)
        median = np.median(record.seconds)
        cells = (
            figure(middle),
            f"{figure(low)}–{figure(high)}",
            f"{middle / best:.2f}",
            len(record.seconds),
            figure(median),
            f"{record.first_call:.1f}",
            f"{max(record.first_call - median, 0):.1f}",
            f"{record.peak_bytes / 1e6:,.0f}",
            f"{record.sample('log-evidence').mean():.2f}",
        )
        print(row(name, *cells))


def speed_target(results, key, ours, peers, factor):
    """What is asked, whether it is met (``None`` if it was not measured), and the evidence."""
    rival = peers[0] if len(peers) == 1 else f"the best of {', '.join(peers)}"
    asked = f"{key}, {ours}: {factor} × {rival}"
    work, records = results.get(key, (None, {}))
    if any(name not in records for name in (ours, *peers)):
        return asked, None, ""
    costs = {name: cost(work, name, record)[0] for name, record in records.items()}
    ratio = min(costs[name] for name in peers) / costs[ours]
    return asked, ratio >= factor, f"{ratio:.2f} ×"


def first_call_target(results, key, keep_cache):
    limit = 12 if key in BACKWARD else 8
    asked = f"{key}, first compiled call: {limit} s"
    record = results.get(key, (None, {}))[1].get("compiled")
    if record is None or keep_cache:
        return asked, None, ""
    return asked, record.first_call <= limit, f"{record.first_call:.1f} s"


def print_targets(results, options):
    targets = [
        *(speed_target(results, key, "compiled", FILTER_PEERS, 7) for key in FILTERS[:2]),
        speed_target(results, "long", "compiled", FILTER_PEERS, 30),
        *(speed_target(results, key, "compiled", ["jax"], 5) for key in works.MODELS),
        speed_target(results, "dhaka", "compiled", ["pypomp"], 10),
        speed_target(results, "online", "compiled", ["particles"], 1),
        speed_target(results, "pmmh", "compiled", ["particles"], 20),
        speed_target(results, "multilevel", "compiled", ["eager"], 4),
        *(speed_target(results, key, "eager", ["pydpf"], 1) for key in FILTERS[:2]),
        speed_target(results, "training", "compiled", ["pydpf"], 4),
        speed_target(results, "training", "compiled", ["jax"], 2.5),
        speed_target(results, "neural", "compiled", ["eager"], 7),
        speed_target(results, "score", "compiled", ["eager"], 20),
        speed_target(results, "dhaka_gradient", "compiled", ["pypomp"], 5),
        speed_target(results, "pima", "eager", ["blackjax"], 1),
        *(first_call_target(results, key, options.keep_cache) for key in WORKS[:-1]),
    ]
    print("\nMust reach" + (" (at toy sizes, which prove nothing)" if options.quick else ""))
    for asked, met, found in targets:
        verdict = "not measured" if met is None else "met" if met else "NOT MET"
        print(f"  {verdict:13}{found:>9}  {asked}")


def peer_ratios(results):
    """Each peer's cost over that of our compiled code, by work."""
    return {
        key: {
            name: cost(work, name, record)[0] / cost(work, "compiled", records["compiled"])[0]
            for name, record in records.items()
            if name in speed_chart.PEERS
        }
        for key, (work, records) in results.items()
        if "compiled" in records
    }


def installed(names):
    """Those contenders that can run, after printing their versions."""
    found, versions = [], {}
    for name in names:
        package = CONTENDERS[name].package
        if importlib.util.find_spec(package) is None:
            print(f"Skipping {name}: {package} is not installed.")
        else:
            found.append(name)
            versions[package] = importlib.metadata.version(package)
    print(", ".join(f"{package} {version}" for package, version in versions.items()))
    return found


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--device", default="cpu", help="cpu or cuda; particles always runs on the CPU")
    add("--only", nargs="+", choices=WORKS, default=WORKS, help="the works to run")
    add("--contenders", nargs="+", choices=list(CONTENDERS), default=list(CONTENDERS))
    add("--repeats", type=int, default=15, help="rounds; in each, every contender has a turn")
    add("--pima", type=Path, help="CSV: diabetes and standardised covariates")
    add("--dhaka", type=Path, nargs=2, help="CSVs: the deaths, and the covariates")
    add("--chart", type=Path, help="draw the peers' times beside ours in this picture")
    add("--keep-cache", action="store_true", help="reuse compiled code from earlier runs")
    add("--quick", action="store_true", help="toy sizes, to see that everything runs")
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    return options


def main():
    options = parse_options()
    sys.stdout.reconfigure(line_buffering=True)
    threads = os.environ.get("OMP_NUM_THREADS", "unset")
    print(f"{options.device}, {platform.machine()}, {os.cpu_count()} cores", end=", ")
    print(f"OMP_NUM_THREADS {threads} (it limits torch, but not JAX)")
    available = installed(dict.fromkeys(options.contenders))
    results, problems = {}, []
    for key in dict.fromkeys(options.only):
        if key == "pima" and not (options.pima and options.pima.is_file()):
            print(f"\nSkipping pima: --pima must name the data file, and is {options.pima}.")
            continue
        if key.startswith("dhaka") and not options.dhaka:
            print(f"\nSkipping {key}: --dhaka must name the two data files.")
            continue
        work = works.build(key, options.quick, options.pima, options.dhaka)
        print(f"\n{key}: {work.title}")
        names = [name for name in available if work.kind in CONTENDERS[name].kinds]
        if key == "dhaka_gradient" and len(names) > 2:
            names.remove("eager")  # It would take minutes, and no target rests on it.
        records, failures = measure(work, names, options)
        problems += failures
        if not records:
            print("  No contender ran.")
            continue
        print_table(work, records)
        problems += disagreements(work, records)
        results[key] = work, records
    print_targets(results, options)
    if options.chart:
        speed_chart.draw(options.chart, peer_ratios(results))
    if problems:
        sys.exit("\n".join(["", *problems]))


if __name__ == "__main__":
    main()
