"""Running a selection over files."""
