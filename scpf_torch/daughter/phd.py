"""The PHD filters, which differ only in what they keep of the number of objects."""

from __future__ import annotations

from scpf_torch.core.counts import Cardinality, Panjer, Poisson
from scpf_torch.daughter.mixture_filter import MixtureFilter


class PHD(MixtureFilter):
    """The filter "phd", which keeps the mean number of objects.

    Mahler, "Multitarget Bayes filtering via first-order multitarget moments", IEEE Transactions on
    Aerospace and Electronic Systems 39(4), 2003.
    """

    law = Poisson


class SecondOrderPHD(MixtureFilter):
    """The filter "so-phd", which keeps the mean and variance of the number of objects.

    Schlangen, Delande, Houssineau and Clark, "A second-order PHD filter with mean and variance in
    target number", IEEE Transactions on Signal Processing 66(1), 2018.
    """

    law = Panjer


class CPHD(MixtureFilter):
    """The filter "cphd", which keeps the whole distribution of the number of objects.

    Mahler, "PHD filters of higher order in target number", IEEE Transactions on Aerospace and
    Electronic Systems 43(4), 2007.
    """

    law = Cardinality
