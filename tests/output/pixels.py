"""Reading colours back from a drawn figure."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg


def colours_at(figure, ax, points):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    columns, rows = ax.transData.transform(points).astype(int).T
    return np.asarray(canvas.buffer_rgba())[-1 - rows, columns] / 255
