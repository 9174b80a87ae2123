"""What knows nothing of the model: compiling kernels, files and text, checks, extras and the style of plots."""
