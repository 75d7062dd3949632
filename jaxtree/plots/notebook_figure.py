"""The one module that imports matplotlib."""

import io

from matplotlib.figure import Figure


class NotebookFigure(Figure):
    """It shows itself in a notebook, which a plain figure does only once pyplot is imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()
