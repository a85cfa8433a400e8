import re
import string

from jaxscout._report.checks.verdict import Doubt
from tests.helpers import ROOT


def test_the_manual_has_one_row_for_each_warning():
    """A row begins with words of the warning itself, and an ellipsis stands for any that are left out."""
    rows = re.findall(
        r"^\| (.+?) \|", (ROOT / "docs" / "warnings.md").read_text().split("## Checks")[0], re.MULTILINE
    )[2:]
    texts = {
        doubt: "…".join(literal for literal, *_ in string.Formatter().parse(doubt.value)) for doubt in Doubt
    }
    described = []
    for row in rows:
        pattern = ".*".join(re.escape(words.strip()) for words in row.split("…"))
        matches = [doubt for doubt, text in texts.items() if re.search(pattern, text, re.IGNORECASE)]
        assert len(matches) == 1, (row, matches)
        described += matches
    assert sorted(doubt.name for doubt in described) == sorted(Doubt.__members__)
