"""The drift of static objects, estimated together with their map from a whole recording."""
