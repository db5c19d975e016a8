"""Refitting a model's constants on the whole recording, after the filter and before the smoothers.

A filter linearises each scan once, at what it knew then. If the model is nonlinear those early
errors stay in the estimate, and its error bars do not show them. The refit is a bundle adjustment
(Triggs et al. 2000): it linearises about the smoothed trajectories, integrates the objects out,
takes a Gauss-Newton step in the constants, finds the associations again, and repeats.

    parents     the parent as a function of standard normal noise
    bundle      the model linearised along the tracks, with `sharing` to call it seldom
    chains      the tracks' states integrated out
    mode        one round: find the tracks, and adjust the constants to them
    search      rounds from several starts, one of them by `annealing`
    checks      whether it settled, and what the data leave open
    stage       the result, with `posterior` for its draws
"""
