"""The members of a variation are parsed once into their kinds, and filled in the nominal's pass."""
