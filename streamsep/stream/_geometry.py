Geometry = tuple
def checked_geometry(g, channels, close):
    return None if g is None else tuple(map(tuple, g))
