"""The joint covariance of fits that share subjects: the sandwich of their scores, side by side."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from nhsurv._types import Array
from nhsurv.estimation.fit import Fit
from nhsurv.estimation.sandwich import influences


def _joint_units(subjects: Mapping[Fit, Array]) -> list[Array]:
    """For each of a fit's independent units, the joint one that holds it. Units that share a subject are one."""
    count, edges, members = 1 + max(codes.max() for codes in subjects.values()), [], []
    for fit, codes in subjects.items():
        sample = fit.sample
        own = np.arange(len(sample)) if sample.units is None else sample.units
        codes, own = codes[sample.counts > 0], own[sample.counts > 0]
        _, first_rows, unit_of_row = np.unique(own, return_index=True, return_inverse=True)
        members.append(codes[first_rows])
        edges.append([codes, members[-1][unit_of_row]])
    ends = np.hstack(edges)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))
    joint = sparse.csgraph.connected_components(graph, directed=False)[1]
    return [joint[each] for each in members]


def paired_covariance(subjects: Mapping[Fit, Array]) -> Array:
    """Of the fits' estimated positions. `subjects` has a code for each row of each fit, equal for the same subject."""
    units, pulls = _joint_units(subjects), [influences(fit) for fit in subjects]
    # A joint unit stands for several independent copies only if all its parts do.
    copies = np.full(1 + max(map(np.max, units)), np.inf)
    for own, (_, counts) in zip(units, pulls, strict=True):
        np.minimum.at(copies, own, counts)
    totals = []
    for fit, own, (pull, counts) in zip(subjects, units, pulls, strict=True):
        total = np.zeros((len(copies), fit.k))
        np.add.at(total, own, pull[:, fit.layout.free] * (counts / np.sqrt(copies[own]))[:, None])
        totals.append(total)
    joint = np.hstack(totals)
    return joint.T @ joint
