"""What else can be said of a linear fit? Standard errors, aliased columns and cross-validation, all from sums."""
