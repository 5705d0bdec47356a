"""Names may be in any script, and Matplotlib's own font has only some."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fit_fonts(figure: Figure) -> str:
    """Give a figure's texts installed fonts for the letters that theirs lacks, and return the letters that none has."""
    from matplotlib import font_manager, rcParams
    from matplotlib.text import Text

    texts = figure.findobj(Text)
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap()
    missing = {code for text in texts for code in map(ord, text.get_text()) if code > 127 and code not in usual}
    families, known = [], {entry.fname for entry in font_manager.fontManager.ttflist}
    # Matplotlib lists the fonts once, and would never see one that the user installs on our advice.
    for path in sorted(set(font_manager.findSystemFonts()) - known) if missing else ():
        with suppress(OSError, RuntimeError):
            font_manager.fontManager.addfont(path)
    for entry in font_manager.fontManager.ttflist:
        # Matplotlib's Last Resort font has a box for every letter, and a colour font cannot be scaled.
        if missing and entry.style == "normal" and not entry.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):
                font = font_manager.get_font(entry.fname)
                if font.scalable and (found := missing & font.get_charmap().keys()):
                    families.append(entry.name)
                    missing -= found
    for text in texts if families else ():
        text.set_fontfamily([*rcParams["font.family"], *families])
    return "".join(map(chr, sorted(missing)))
