"""Results that print as a heading, a table and notes, in a terminal or a notebook."""

import html

import pandas as pd

from nhsurv import _text


class Printable:
    def _report(self) -> tuple[str, pd.DataFrame, list[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        heading, table, notes = self._report()
        return "\n".join([heading, table.to_string(float_format="{:.4g}".format), _text.wrapped(notes)]).rstrip()

    def _repr_html_(self) -> str:
        heading, table, notes = self._report()
        body = table.to_html(float_format="{:.4g}".format)
        return f"<p><b>{html.escape(heading)}</b></p>{body}{_text.html_notes(notes)}"
