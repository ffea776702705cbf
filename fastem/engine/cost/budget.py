"""The cost of one piece of an estimator, from sizes alone."""

from dataclasses import dataclass

from fastem.engine.tables.design import Design
from fastem.priors.covariance.base import PathCost
from fastem.priors.covariance.full import dense_cost


@dataclass(frozen=True)
class Budget:
    """Operations, and memory in bytes."""

    flops: int = 0  # for each observation
    held: int = 0
    scratch: int = 0  # for each thread
    setup: int = 0  # operations, once
    transient: int = 0  # memory while building


def path_cost(design: Design, filtered: bool = True) -> PathCost:
    """The cost of the design's filters."""
    if design.dense:
        return dense_cost(
            design.n, design.n_components, design.rank, design.double, filtered, design.structure.mirrored
        )
    return design.structure.path_cost(design.shape, design.n_components, design.rank, design.double)
