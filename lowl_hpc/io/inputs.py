"""From a run file's keys to the arrays that they name. Every function with `comm` is collective."""

from collections.abc import Sequence
from pathlib import Path

from lowl_hpc.arrays import Floats
from lowl_hpc.io.runfile import Run, required
from lowl_hpc.parallel.comm import Comm
from lowl_hpc.sky.dataset import DataSet
from lowl_hpc.sky.footprint import standard_fields
from lowl_hpc.sky.models import Models
from lowl_hpc.sky.spectra import Variation


def read_fields(run: Run) -> str:
    return standard_fields(required(run.data.fields, "data.fields"), "data.fields")


def read_data(run: Run, comm: Comm, *, with_maps: bool = True) -> DataSet:
    raise NotImplementedError


def read_fiducial(run: Run, comm: Comm) -> Floats:
    raise NotImplementedError


def read_models(paths: Sequence[Path], variation: Variation, comm: Comm) -> Models:
    raise NotImplementedError
