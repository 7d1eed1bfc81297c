"""`lowl_hpc.load`: a likelihood from one file, with no maps, no MPI and no healpy."""

from os import PathLike
from pathlib import Path

from lowl_hpc.errors import InputError
from lowl_hpc.io.products import read_header, read_product
from lowl_hpc.likelihoods.base import Likelihood
from lowl_hpc.likelihoods.registry import from_tree


def load(path: str | PathLike[str]) -> Likelihood:
    """The likelihood in a product of `lowl likelihood`."""
    path = Path(path)
    content = read_product(path, ["likelihood"])
    if "likelihood" not in content:
        raise InputError(f"{path} is a {read_header(path).kind} product, which holds no likelihood")
    try:
        return from_tree(content["likelihood"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
