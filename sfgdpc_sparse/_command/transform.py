"""``sfgdpc transform``: find the scores of new data under a saved model, and write them."""

import argparse

from .._jobs.transforming import transform_job
from . import applying

SUMMARY = "Keep a model's loadings, and find the scores of new data, such as another year's."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    applying.add_arguments(parser, "whose loadings to use, if each field of the model has its own")


def run(arguments: argparse.Namespace) -> None:
    applying.run(arguments, transform_job)
