"""Draw the pictures of the README and the docs again: `python -m tests.manual.pictures`."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support import ROOT
from tests.support.pages import PAGES, run_page

if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        os.chdir(folder)
        for page in PAGES:
            if "images/" in (text := page.read_text(encoding="utf-8")):
                run_page(page)
                for picture in Path().glob("*.png"):
                    if f"images/{picture.name}" in text:
                        shutil.move(picture, ROOT / "docs" / "images" / picture.name)
