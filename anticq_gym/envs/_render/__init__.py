"""An episode as text, as a picture, or in a window.

`_picture.py` is the one drawer of episodes: for rendering, for the report and for `detect`. It draws on either of two
canvases. `_pixels.py` needs only Pillow, so that envs render without any extra, and `_figure.py` is Matplotlib's.
"""
