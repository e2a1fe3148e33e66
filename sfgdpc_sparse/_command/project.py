"""``sfgdpc project``: find the loadings of new dates on a saved model's scores, and write them."""

import argparse

from .._jobs.projecting import project_job
from . import applying

SUMMARY = "Keep a model's maps, and find their series at new dates, as one projects on EOFs."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    applying.add_arguments(parser, "whose scores to keep, if the model has several fields")


def run(arguments: argparse.Namespace) -> None:
    applying.run(arguments, project_job)
