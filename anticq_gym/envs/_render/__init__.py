"""An episode as text, as a picture, or in a window. `_picture.py` also draws for `detect`."""
