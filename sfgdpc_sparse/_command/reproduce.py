"""The command ``sfgdpc reproduce``."""

import argparse
import sys

from ..studies._reproduce import DESIGNS, STUDIES, reproduce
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
    names = "study", "replications", "seed", "bandwidth", "workers", "scheduler", "progress"
    rows = reproduce(**{name: getattr(arguments, name) for name in names})
    title = f"{arguments.study}: {arguments.replications} replications, seed {arguments.seed}"
    if arguments.study == "count":
        print(
            title, "The mean number of components, and how often it was the true one.\n", sep="\n"
        )
        right = [row.values.count(row.paper_mean) / len(row.values) for row in rows]
        cells = [
            [row.condition, row.quantity, f"{row.mean:.2f}", f"{share:.0%}"]
            for row, share in zip(rows, right, strict=True)
        ]
        print_table(["condition", "method", "mean count", "right"], cells)
        return
    if (usual := DESIGNS[arguments.study].bandwidth) is not None:
        title += (
            f", SFPCA bandwidth {usual if arguments.bandwidth is None else arguments.bandwidth:g}"
        )
    print(
        title, "Mean (standard deviation) of cumulative NMSE, or of the radius chosen.\n", sep="\n"
    )

    def cell(quantity: str, mean: float, sd: float) -> str:
        digits = 3 if quantity == "radius" else 4
        return f"{mean:.{digits}f} ({sd:.{digits}f})"

    print_table(
        ["condition", "quantity", "component", "ours", "paper", "z"],
        [
            [
                row.condition,
                row.quantity,
                row.component,
                cell(row.quantity, row.mean, row.sd),
                cell(row.quantity, row.paper_mean, row.paper_sd),
                f"{row.z:+.1f}",
            ]
            for row in rows
        ],
    )
    print("\nz is the difference of the means, in its standard errors.")
