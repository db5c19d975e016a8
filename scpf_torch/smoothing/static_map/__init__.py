"""The drift of static objects, estimated together with their map from a whole recording.

`smoother.StaticMap` is the entry point. `coarse` registers scans to get a first path, `alternation`
refines the path and the map by EM, `validation` tests the result on held-out detections, and
`estimator` runs these in turn. The modules share a few terms:

- An *emitter* is a component of the map: a bead, a star, a molecule or a patch of a filament.
- A *blink* or *burst* is a run of detections of one molecule in nearby scans.
- A *pool* is a run of scans that are taken as one, where single scans are too sparse to match.
- A *spread* is a standard deviation along each axis: of one detection about its emitter or, where
  the text says so, of the displacement between two detections of one emitter (a *true pair*).
- The *evidence* of a match is its log likelihood ratio against detections that fall at random.
"""
