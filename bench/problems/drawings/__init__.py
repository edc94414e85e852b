"""Turn a picture into shapes: `bench.read_drawing`. docs/files.md describes what users see.

    reading     The way in: it checks the arguments, opens the picture, and names the shapes.
    unmixing    Which listed colour each pixel is, or which two it is a blend of.
    blends      The best blend for a pixel, given the colours round it.
    thin_parts  Which thin patches of a colour are meant.
    borders     The paths between the colours, with a point wherever the blends place the true edge.
    strokes     Straight lines and smooth curves through those points, and the corners between them.
    tiling      The polygons that the strokes enclose.

Until the very end, lengths are in pixels. Pixel (i, j) is the unit square whose lower left corner is the point i + ij,
so j counts from the bottom of the picture.
"""
