"""``sfgdpc reproduce``: run one of the simulation studies, and print its table."""

import argparse
import sys

from ..studies._reproduce import DESIGNS, STUDIES, Row, reproduce
from .input_options import add_worker_options
from .report import print_table

SUMMARY = "Repeat one of the paper's simulation studies, beside its published figures."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "study",
        choices=STUDIES,
        help="Simulation 1 or 2, the choice of radius, the effect of SFPCA's filter radius, or "
        "how often --n-components auto finds the true count",
    )
    add(
        "--replications",
        type=int,
        default=100,
        metavar="N",
        help="how many fields to simulate for each condition (default: 100)",
    )
    add("--seed", type=int, default=0, help="the seed of the simulation (default: 0)")
    add(
        "--bandwidth",
        type=float,
        metavar="Q",
        help="SFPCA's bandwidth (default: 5 for sfarma, else 18)",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        default=sys.stderr.isatty(),
        help="show progress (default: only on a terminal)",
    )
    add_worker_options(parser)


def run(arguments: argparse.Namespace) -> None:
    rows = reproduce(
        study=arguments.study,
        replications=arguments.replications,
        seed=arguments.seed,
        bandwidth=arguments.bandwidth,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        progress=arguments.progress,
    )
    title = f"{arguments.study}: {arguments.replications} replications, seed {arguments.seed}"
    if arguments.study == "count":
        print(title)
        _print_counts(rows)
        return
    default_bandwidth = DESIGNS[arguments.study].bandwidth
    if default_bandwidth is not None:  # the study includes SFPCA
        bandwidth = default_bandwidth if arguments.bandwidth is None else arguments.bandwidth
        title += f", SFPCA bandwidth {bandwidth:g}"
    print(title)
    _print_beside_paper(rows)


def _print_counts(rows: list[Row]) -> None:
    """Print how often each method found the true number of components."""
    print("The mean number of components, and how often it was the true one.\n")
    table = []
    for row in rows:
        true_count = row.paper_mean  # the paper has no such study, so the truth stands in
        share_right = row.values.count(true_count) / len(row.values)
        table.append([row.condition, row.quantity, f"{row.mean:.2f}", f"{share_right:.0%}"])
    print_table(["condition", "method", "mean count", "right"], table)


def _print_beside_paper(rows: list[Row]) -> None:
    """Print our means and standard deviations beside the published ones."""
    print("Mean (standard deviation) of cumulative NMSE, or of the radius chosen.\n")
    table = []
    for row in rows:
        digits = 3 if row.quantity == "radius" else 4
        ours = f"{row.mean:.{digits}f} ({row.sd:.{digits}f})"
        paper = f"{row.paper_mean:.{digits}f} ({row.paper_sd:.{digits}f})"
        table.append([row.condition, row.quantity, row.component, ours, paper, f"{row.z:+.1f}"])
    print_table(["condition", "quantity", "component", "ours", "paper", "z"], table)
    print("\nz is the difference of the means, in its standard errors.")
