"""Cells that are all odd in the same way bear each other out, as stations do in a storm."""

import numpy as np
from numpy.typing import NDArray

from schatten.tables.judging.evidence import Inquiry
from schatten.tables.predicting.predictor import Survey

_AGREE = 0.3  # how far apart two odd values may lie, over how far from their prediction


def borne_out(inquiry: Inquiry, survey: Survey, hidden: NDArray) -> NDArray:
    """Among the hidden cells, which cannot speak for each other through their predictions."""
    found, structure = np.zeros(hidden.shape, bool, "F"), survey.predictor.structure
    for j in np.flatnonzero(hidden.sum(axis=0) > 1).tolist():
        x, scale = inquiry.values[:, j], survey.sheet.scales[j]
        # Zeros, and values that cannot be, come in crowds because one fault makes them all.
        odd = hidden[:, j] & ((x > 0) | ((x < 0) & (scale.values[0] < 0)))
        if np.count_nonzero(odd) < 2:
            continue
        z, reach = np.full((2, len(x)), np.nan, np.float32)
        z[odd] = scale.forward(x[odd])
        reach[odd] = _AGREE * np.abs(z[odd] - inquiry.forecast.mean[odd, j])
        for ordering in structure.orderings[j][:1]:
            first, second = survey.timeline(ordering).pairs
            first, second = (each[odd[first] & odd[second]] for each in (first, second))
            agree = np.abs(z[first] - z[second]) < np.minimum(reach[first], reach[second])
            found[first[agree], j] = found[second[agree], j] = True
        for key in structure.groups[j]:
            groups = survey.sheet.groups(key)
            rows = np.flatnonzero(odd & (groups >= 0))
            places = groups[rows] * 1e7 + z[rows]
            ends = np.searchsorted(np.sort(places), [places - reach[rows], places + reach[rows]])
            if ((agreeing := ends[1] - ends[0]) > 1).any():
                sizes = np.bincount(groups[~np.isnan(x)] + 1)[groups[rows] + 1]
                found[rows, j] |= agreeing > np.maximum(sizes / 2, 1)
    return found
