"""What `help()` says of a family."""

import textwrap

from nhsurv.families.definition import Definition

_WIDTH = 100


def help_text(family: Definition) -> str:
    """Its survival function, parameters and source, as far as it states them: unindented paragraphs for a docstring."""
    paragraphs = []
    if family.survival:
        formula, *terms = family.survival.split("; ")
        lines = [f"S(t) = {formula}", *(f"where {term}" for term in terms)]
        paragraphs += [f"The survival function of the {family.title} is::", textwrap.indent("\n".join(lines), "    ")]
    items = (f"- ``{each.name}``, {each.range}{each.meaning and ': '}{each.meaning}." for each in family.parameters)
    listed = (textwrap.fill(item, _WIDTH, subsequent_indent="  ") for item in items)
    paragraphs += ["Its parameters are:", "\n".join(listed)]
    if family.source:
        paragraphs.append(textwrap.fill(f"Source: {family.source}.", _WIDTH))
    return "\n\n".join(paragraphs)
