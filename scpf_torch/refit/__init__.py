"""Refitting a model's constants on the whole recording, after the filter and before the smoothers.

A filter linearises each scan once, at what it knew then. If the model is nonlinear those early
errors stay in the estimate, and its error bars do not show them. The refit is a bundle adjustment
(Triggs et al. 2000): it linearises about the smoothed trajectories, integrates the objects out,
takes a Gauss-Newton step in the constants, finds the associations again, and repeats.

`parents` writes the parent as a function of standard normal noise. `bundle` linearises the model
along the tracks, and `chains` integrates their states out. `mode` has one round of the
iteration, and `search` repeats it from several starts, one by `annealing`. `checks` judges the outcome, and `posterior`
and `stage` put it in a result.
"""
