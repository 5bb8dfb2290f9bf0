"""The engine turns the settings of `Objects` into steps on flat arrays, which variations share."""
