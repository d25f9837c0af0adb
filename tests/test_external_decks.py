"""A deck is what its author meant, or it is refused before a call is paid for."""

import re
from pathlib import Path

import openturns as ot
import pytest
from helpers import make_event, solve
from programs import BENT, in_a_folder, kept, model_of  # noqa: F401

import otak

pytestmark = pytest.mark.usefixtures("in_a_folder")


def built(template):
    Path("deck").write_bytes(template)
    script = "print('g = 0')  # {{ a }} {{ width }}"
    return model_of(script, ["a", "width"], templates=["job.py", "deck"], keep="all")


def written(template, x):
    built(template)([x, 1.0])
    return (kept()[0] / "deck").read_bytes()


def loop(body, start="{% set s = 0 %}"):
    return start + "{% for i in range(3) %}" + body + "{% endfor %}"


@pytest.mark.parametrize(
    ("template", "x", "deck"),
    [
        ("{{ a }} {{ 2 * sqrt(a) + 1 }}", 0.25, "0.25 2.0"),
        ("{{ a }}", -1.2345678901234567e-5, "-1.23456789012346e-5"),
        ("{{ '%10.3e' % a }}|{{ '%-6.1f%3d' | format(a, 7) }}|", 12.5, " 1.250e+01|12.5    7|"),
        ("{{ '{:8.2f}|{b:+.1E}'.format(a, b=a) }} {{ a % 4 }}", 12.5, "   12.50|+1.2E+01 0.5"),
        ("{{ a | fit(8) }}|{{ (a / 1e9) | fit(8) }}", 2.1234567e11, "2.123e11|212.3457"),
        ("{% for i in range(2) %}\n{{ i * a }}\n  {% endfor %}\nEND\n", 1.5, "0.0\n1.5\nEND\n"),
        ("{% if a > 0 %}up{% endif %}\n{R1} {# x #} $5 %\n", 1.0, "up\n{R1} {# x #} $5 %\n"),
        ("{{ 1 + 2 * a | fit(5) }}|{{ -a | fit(5) }}|{{ a | fit(5) / 4 }}", 3, "   7.|  -3.| 0.75"),
        ("{{ '%5.1f' % a / 1e9 + 1 }}|{{ 'E=%.1e' % a * 2 }}", 2e11, "201.0|E=4.0e+11"),
        (
            "{{ 'A' + a | fit(4) + 2 * a | fit(4) }} {{ 'B' ~ 2 * a | fit(4) }}",
            3,
            "A  3.  6. B  6.",
        ),
        ("{{ '%.1f ' % a * 2 }}{{ '-' * a }}{{ ' %d' % a + ',' }}", 3, "3.0 3.0 --- 3,"),
        ("{{ pow(a, 2) if a > 0 else 0 | fit(5) }}", 3, "   9."),
        ("{{ 2 * (a | round) }} {{ a | abs + 1 }}", -2.75, "-6.0 3.75"),
        ("{{ int(a) }} {{ round(a) }} {{ '{:3d}'.format(a) }} {{ [5, 6, 7][a] }}", 2, "2 2   2 7"),
        (
            "{% for i in range(1, a + 1) %}{{ i }}:{{ loop.last }} {% endfor %}",
            2,
            "1:False 2:True ",
        ),
        (loop("{% set s = s + a %}{{ s }} "), 1.5, "1.5 3.0 4.5 "),
        (loop(loop("{% if i %}{% set s = s + a %}{% endif %}", "")) + "{{ s }}", 2, "12.0"),
        (loop("{% set a = 2 * a %}", "") + "{{ a }}", 1.5, "12.0"),
        (loop("{% set s, t = t, s + t %}", "{% set s, t = 0, a %}") + "{{ t }}", 1, "3.0"),
        (
            "{% macro f(s) %}" + loop("{% set s = s + 1 %}", "") + "{{ s }}{% endmacro %}"
            "{% set s = 0 %}{% for i in range(2) %}{% set s = s + a %}{{ f(s) }} {% endfor %}"
            "{{ s }}",
            10,
            "13.0 23.0 20.0",
        ),
        (loop("{% set s = s + a %}") + "{% for s in [7] %}{{ s }}{% endfor %}", 1, "7"),
        ("{{0 {{ a }}}} {{{ a }} 0} ${{ 2 * {{ a }} }}", 1.5, "{{0 1.5}} {1.5 0} ${{ 2 * 1.5 }}"),
        ('{{puts "{{ a }}"}} {{ 2.5 | fit(4) }} {{ "{{" }}', 1.5, '{{puts "1.5"}}  2.5 {{'),
        ("{% raw %}{{ a }}{% endraw %}", 1.5, "{{ a }}"),
    ],
)
def test_a_template_is_filled_in(template, x, deck):
    assert written(template.encode(), x).decode() == deck


@pytest.mark.parametrize(
    "formula",
    [
        "-a**2",
        "2**-a**2",
        "a**2**0.5",
        "(-2)**a",
        "1 - -a**2 * 3",
        "-a // 2 % 5",
        ".5 * a + 2. + 1.e1",
    ],
)
def test_arithmetic_is_pythons(formula):
    assert float(written(f"{{{{ {formula} }}}}".encode(), 4.0)) == eval(formula, {"a": 4.0})


@pytest.mark.parametrize(
    "text",
    [
        "set nodes {{1 0.0} {2 1.5}}",
        "foreach p {{a b} {c d}} {puts $p}",
        "set g {{0 -1}}",
        "angle ${{ degToRad(30) * $a }};",
        "r ${{ 2 * pi() }};",
        "double m[2][2] = {{1, 0}, {0, 1}}, v[1][2] = {{0,5}};",
        "puts [format {%d %s%%} $n $s]; if {$x} {% }",
        "proc f {{n 3}} {if {$n} {return {}}}",
    ],
)
def test_the_solvers_own_braces_stay(text):
    assert written(f"{text}\n{{{{ a }}}}\n".encode(), 1.5).decode() == f"{text}\n1.5\n"


@pytest.mark.parametrize(
    ("template", "words"),
    [
        ("{{ widht }}", "unknown name 'widht'"),
        ("${{ 2 * sqrt(A) }}", "unknown name 'A'"),
        ("{{ sqr(a) }}", "unknown name 'sqr'"),
        ("{{ widht^2 }}", "line 1"),
        ("{{ a }\n", "line 1"),
        ("{{ 2 * a\n", "line 1"),
        ("{% fro i in range(2) %}", "line 1"),
        ("{{ 1,5 * a }}", "decimal comma"),
        ("{{ 2 * (a + 0,5) }}", "decimal comma"),
        ("{{ a - width | abs }}", r"write abs\("),
        ("{{ 2 * (a | fit(8)) }}", "repeat the text"),
        ("{{ '{:.1f}'.format(a) * 2 }}", "repeat the text"),
        ("{{ f'{a:.2f}' }}", "line 1"),
        ("{{ sqrt }}", "no number"),
        (loop("{% set s = s + a %}", ""), "undefined"),
    ],
)
def test_a_doubtful_template_is_refused_when_the_model_is_built(template, words):
    with pytest.raises(ValueError, match=words):
        built(template.encode())


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "mac_roman"]
)
@pytest.mark.parametrize("ends", [["\r\n"] * 3, ["\r\n", "\n", "\r"], ["\r", "\r", ""]])
def test_the_other_bytes_of_a_deck_stay(encoding, ends):
    text = "* 20 °C, µ, è \t{}R1 VALUE \f{}.end{}".format(*ends)
    deck = written(text.replace("VALUE", "{{ a }}").encode(encoding), 1.5)
    assert deck == text.replace("VALUE", "1.5").encode(encoding)


@pytest.mark.parametrize(
    ("field", "words"),
    [
        ("'%6.2f' % a", "overflows the 6"),
        ("'%6.2f' | format(a)", "overflows the 6"),
        ("'%(a)6.2f' % {'a': a}", "overflows the 6"),
        ("'{:>6.2f}'.format(a)", "overflows the 6"),
        ("a | fit(4)", "overflows the 4"),
        ("a ** 0.5", "not a finite"),
        ("a * 1e308", "not a finite"),
        ("range(a) | length", "not a whole number"),
    ],
)
def test_a_value_that_does_not_fit_is_never_written(field, words):
    with pytest.raises(RuntimeError, match=words):
        written(f"{{{{ {field} }}}}".encode(), -1234.5)
    assert not kept()


NARROW = ot.Normal(0.4, 0.1)


def rehearse(field, law=NARROW, before=None, title=""):
    model = model_of(title + BENT.replace("{{ b }}", f"{{{{ {field} }}}}"))
    margin = ot.ComposedFunction(ot.SymbolicFunction("g", "2 * g"), model)
    if before:
        margin = ot.ComposedFunction(margin, ot.SymbolicFunction(["a", "b"], ["a", before]))
    event = make_event(margin, ot.JointDistribution([ot.Normal(), law]))
    solve(otak.AKMCS, event, StopCallback=lambda: True, FailedCallPolicy="failure")


@pytest.mark.parametrize(
    ("field", "options"),
    [
        ("'%.2f' % b", {}),
        ("'{:.2f}'.format(b)", {}),
        ("b | round(2)", {}),
        ("b | fit(4)", {}),
        ("'%.2f' % (a * b)", {}),
        ("'%.1f' % b", {"title": "# b is {{ b }}\n"}),
        ("int(b)", {"law": ot.Normal(5.5, 0.01)}),
        ("'%.1f' % b", {"law": ot.Dirac(0.004)}),
        ("'%.1f' % b", {"law": ot.Binomial(4, 0.5) * 0.01}),
        ("'%.4f' % b", {"before": "b / 1000"}),
    ],
)
def test_a_format_that_erases_an_input_is_refused(field, options):
    with pytest.raises(ValueError, match="format of b is too coarse"):
        rehearse(field, **options)
    assert not kept()


@pytest.mark.parametrize(
    ("field", "options", "warnings"),
    [
        ("'%.6f' % b", {"title": "# b is about {{ '%.1f' % b }}\n"}, []),
        ("max(b, 0.6)", {}, []),
        ("round(10 * b)", {}, []),
        ("'{:d}'.format(b)", {"law": ot.Poisson(3.0)}, []),
        ("'%.0f' % b", {"law": ot.Dirac(5.0)}, []),
        ("'%.2f' % b", {"before": "1000 * b"}, []),
        ("'%.3f' % b", {"law": ot.Normal(0.4, 0.045)}, ["b is coarse"]),
        ("'%7.5f' % b", {}, ["fail for some values of b"]),
    ],
)
def test_other_formats_and_steps_are_accepted(field, options, warnings, capfd):
    rehearse(field, **options)
    log = "".join(capfd.readouterr())
    assert re.findall(r"\w is coarse|fail for some values of \w", log) == warnings


def test_a_field_that_overflows_at_the_median_is_refused():
    with pytest.raises(ValueError, match=r"median.*overflows"):
        rehearse("'%4.2f' % b", ot.Normal(99, 1))
