"""What all figures share. They use no global state of Matplotlib and need no display."""

from matplotlib import rc_context
from matplotlib.figure import Figure

from fastem.common import checks
from fastem.storage.atomic import PathLike, replacing


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically, with TrueType fonts: publishers refuse those of Type 3."""
    with replacing(path) as temporary, rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        checks.one_of(f"the suffix of {path}", temporary.suffix.lower()[1:], figure.canvas.get_supported_filetypes())
        figure.savefig(temporary, dpi=110)
