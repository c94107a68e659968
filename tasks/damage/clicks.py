"""Filling the samples that clicks have hit."""

import numpy as np

from ...inference.kernels.autoregression import Damaged, Fill, WindowFitter
from ...inference.threads import thread_map
from .windows import akaike_factor, around, groups, mixture

_FILLS = ((12.0, 3.0), (32.0, 12.0))  # context and order in milliseconds
_SPAN_MS = 16.0


def unclicked(fitter: WindowFitter, channel: Damaged) -> Fill:
    """The missing samples, by a short and a long autoregression. The surer counts for more."""

    def one(part: slice) -> Fill:
        fills = []
        for context_ms, order_ms in _FILLS:
            whole, inner = around(part, channel.count(context_ms))
            window = channel.cut(whole)
            fill = fitter.fill(window, order_ms, 2, tapered=True).cut(inner)
            # The taper counts the middle twice, which halves the variance there.
            fills.append(fill._replace(variance=2 * fill.variance * akaike_factor(window, order_ms)))
        variances = np.array([fill.variance.sum() for fill in fills])[:, None]
        return mixture(fills, (variances / (variances.max() + 1e-300) + 1e-12) ** -2)

    parts = groups(channel.missing, channel.count(_SPAN_MS))
    found = Fill(channel.samples.copy(), np.zeros(len(channel.samples)))
    for part, fill in zip(parts, thread_map(one, parts), strict=True):
        at = channel.missing[part]
        found.mean[part][at], found.variance[part][at] = fill.mean[at], fill.variance[at]
    return found
