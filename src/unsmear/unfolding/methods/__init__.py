"""Each unfolding method has a file here."""
