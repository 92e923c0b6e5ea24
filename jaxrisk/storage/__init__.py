"""Files that hold laws, models, measures, fits and tables. docs/storage.md gives the format."""
