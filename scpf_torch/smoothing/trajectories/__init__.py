"""Whole trajectories of the objects, and the object behind each detection, given a parent's path.

`lineage` filters the scans once more with "pmb" and traces each track back from its end. `linear`
linearises the model along those tracks, `smoother` smooths them, and `revision` reassigns the
detections in the light of each whole track. `links` and `rivals` say how sure each link of a track
is, and `tables` puts it all together.
"""
