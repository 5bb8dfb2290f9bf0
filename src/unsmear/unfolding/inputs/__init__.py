"""The data, the backgrounds and the variations that `unfold` is given become a `Model`."""
