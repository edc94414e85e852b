"""Read the tables, rasters and images that `Cells.read` takes. docs/files.md says what each format may hold.

`reading.read` is the way in, and every reader returns a `contents.Contents`. The readers are:

- `images`, which hands on to `tiff`, `netpbm` or `pictures`; those three share `pixels`;
- `rasters`, for the ASCII rasters of ESRI and GRASS;
- `tables`, for all other text, with the help of `table_text`, `table_labels` and `table_numbers`.

Readers do not guess. A file that could be read in two ways is refused, with the option that would settle it.
Libraries that only some formats need are imported within the functions, so that `import bench` stays quick.
"""
