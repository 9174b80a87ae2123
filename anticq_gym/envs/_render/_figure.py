FigureCanvas = None  # TRANSITION
