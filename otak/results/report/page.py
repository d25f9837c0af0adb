"""The layout of a report. The template escapes every text: names and messages are the user's."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field

import jinja2


@dataclass(frozen=True)
class Table:
    """The first cell of a row is its name. The columns from `first_number` on are numbers."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    first_number: int | None = None


@dataclass(frozen=True)
class Embedded:
    """A picture with its caption, or a download with the words of its link."""

    data: bytes
    words: str
    name: str = ""

    @property
    def encoded(self) -> str:
        return base64.b64encode(self.data).decode()

    @property
    def text(self) -> str:
        """Of a download. The page shows it, so that its sender can read all that they send."""
        return self.data.decode("utf-8-sig")


@dataclass
class Section:
    """Paragraphs and tables in the order of `parts`, and then pictures and downloads."""

    title: str
    parts: list[str | Table]
    pictures: list[Embedded] = field(default_factory=list)
    downloads: list[Embedded] = field(default_factory=list)


@dataclass(frozen=True)
class Judgement:
    """Of a target: the `word` is "met", "not met" or "undecided"."""

    word: str
    reason: str
    figures: Table


@dataclass(frozen=True)
class Verdict:
    """What a checker reads first; `cautions` qualify even an answer that has converged."""

    subject: str
    judgement: Judgement | None
    converged: bool
    figures: Table
    message: str
    cautions: Sequence[str]


def render(title: str, verdict: Verdict, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(_PAGE).render(title=title, verdict=verdict, sections=sections)


_PAGE = """\
{% macro table(t) %}
<div class="wide"><table class="{{ 'grid' if t.header else 'pairs' }}">
  {% set first = t.first_number or 10 ** 6 %}
  {% if t.header %}
  <thead><tr>{% for cell in t.header %}
    <th scope="col"{% if loop.index0 >= first %} class="number"{% endif %}>{{ cell }}</th>
  {% endfor %}</tr></thead>
  {% endif %}
  <tbody>{% for row in t.rows %}
    <tr><th scope="row">{{ row[0] }}</th>{% for cell in row[1:] %}
      <td{% if loop.index >= first %} class="number"{% endif %}>{{ cell }}</td>
    {% endfor %}</tr>
  {% endfor %}</tbody>
</table></div>
{% endmacro %}
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{{ title }}: {{ verdict.subject }}</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 60em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.7em; margin: 0 }
h2 { font-size: 1.2em; margin: 1.6em 0 0.5em; border-bottom: 1px solid #bbb; break-after: avoid }
header p { margin: 0.2em 0 1em; color: #444 }
#verdict { border: 2px solid #555; border-left-width: 10px; padding: 0.6em 1em }
#verdict h2 { border: none; margin: 0 0 0.4em; font-size: 1.35em }
#verdict h3 { margin: 0.8em 0 0; font-size: 1em }
#verdict.met { border-color: #1b6e34 }
#verdict.met h2 { color: #1b6e34 }
#verdict.undecided { border-color: #8a5a00 }
#verdict.undecided h2 { color: #8a5a00 }
#verdict.not-met, #verdict.open { border-color: #b3261e }
#verdict.not-met h2, #verdict.open h2, h3.open { color: #b3261e }
#verdict td { font-weight: 600 }
p, ul { margin: 0.6em 0 }
.wide { overflow-x: auto }
table { border-collapse: collapse; margin: 0.5em 0 }
th, td { text-align: left; vertical-align: top; padding: 0.15em 1.2em 0.15em 0 }
td { white-space: pre-wrap; overflow-wrap: anywhere; min-width: 5em }
tbody th { font-weight: normal; color: #444; max-width: 20em }
.grid thead th { border-bottom: 1px solid #777 }
.grid tbody tr { border-bottom: 1px solid #e2e2e2 }
.number { text-align: right; font-variant-numeric: tabular-nums }
td.number { white-space: nowrap }
section { orphans: 1; widows: 1 }
tr, table, figure { break-inside: avoid }
figure { display: inline-block; vertical-align: top; width: 48%; margin: 0.5em 1% 0.8em 0 }
img { width: 100% }
figcaption { font-size: 0.87em; color: #444 }
@media screen and (max-width: 40em) { figure { width: 100% } }
footer { display: none }
@page { margin: 16mm }
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; padding: 0 }
  .wide { overflow: visible }
  .download { display: none }
  footer { display: flex; gap: 2em; padding-top: 4em; break-before: avoid }
  footer span { flex: 1; border-top: 1px solid #555 }
}
</style>
</head>
<body>
<header><h1>{{ title }}</h1><p>{{ verdict.subject }}</p></header>
{% set judged = verdict.judgement %}
{% set state = "settled" if verdict.converged else "open" %}
{% set run = "The calculation has converged" if verdict.converged
  else "NOT converged: do not rely on this answer" %}
<section id="verdict" class="{{ judged.word.replace(' ', '-') if judged else state }}">
  {% if judged %}
  <h2>Target {{ judged.word }}</h2>
  <p>{{ judged.reason }}</p>
  {{ table(judged.figures) }}
  <h3 class="{{ state }}">{{ run }}</h3>
  {% else %}
  <h2>{{ run }}</h2>
  {% if verdict.converged %}
  <p>That says that the answer is precise, and not that the structure is safe enough.</p>
  {% endif %}
  {% endif %}
  {{ table(verdict.figures) }}
  <p>{{ verdict.message }}</p>
  {% if verdict.cautions %}
  <ul>{% for caution in verdict.cautions %}<li>{{ caution }}</li>{% endfor %}</ul>
  {% endif %}
</section>
{% for section in sections %}
<section>
  <h2>{{ loop.index }}. {{ section.title }}</h2>
  {% for part in section.parts %}
    {% if part is string %}<p>{{ part }}</p>{% else %}{{ table(part) }}{% endif %}
  {% endfor %}
  {% for picture in section.pictures %}
  <figure>
    <img src="data:image/svg+xml;base64,{{ picture.encoded }}" alt="{{ picture.name }}">
    <figcaption>{{ picture.words }}</figcaption>
  </figure>
  {% endfor %}
  {% for file in section.downloads %}
  <p class="download"><a download="{{ file.name }}"
    href="data:text/csv;charset=utf-8;base64,{{ file.encoded }}">{{ file.words }}</a></p>
  <details class="download"><summary>Show {{ file.name }}</summary>
    <pre class="wide">{{ file.text }}</pre>
  </details>
  {% endfor %}
</section>
{% endfor %}
<footer><span>Checked by</span><span>Date</span><span>Signature</span></footer>
</body>
</html>
"""
