"""ROOT and HEPData files."""
