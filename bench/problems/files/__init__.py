"""Read the tables, rasters and images that `Cells.read` takes. `reading.read` is the way in."""
