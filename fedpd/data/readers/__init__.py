"""One module for each file format. `detect` picks among them."""
