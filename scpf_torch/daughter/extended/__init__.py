"""Extended objects, which give several detections in a scan.

A *cell* is a set of detections that may all come from one object. `cells` has a cell's likelihood,
`partition` divides a scan into cells, `shapes` keeps what is known of each object's ellipse and
rate, and `filter` puts them together.
"""
