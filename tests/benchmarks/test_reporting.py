"""From results to the page and the chart. Nothing is timed."""

import pytest

from benchmarks import chart, headlines
from benchmarks.__main__ import PAGE as PERFORMANCE
from benchmarks.__main__ import README
from benchmarks.comparison import Result, compare, print_comparisons
from benchmarks.tables import print_table, read_rows, with_tables

PAGE = "Before\n<!-- table a -->\n<!-- end -->\nBetween\n<!-- table b -->\n| x |\n|---|\n| old |\n<!-- end -->\nAfter\n"
OWN = Result("robodiff", 1e-6)
PEERS = [
    Result("slow, loose", 10e-6, is_accurate=False),
    Result("slow, tight", 20e-6),
    Result("quick", 4e-6),
    Result("wrong", 1e-9, is_accurate=False),
]


def test_a_failing_section_keeps_its_finished_tables_and_spoils_no_other(capsys):
    print("A warning from a peer\nOn some cores.")
    print_table(["y"], [[1.2345]], "a")
    with pytest.raises(ZeroDivisionError):
        print_table(["x"], ([1 / k] for k in (1, 0)), "b")
    printed = capsys.readouterr().out
    page = with_tables(PAGE, printed)
    assert page == PAGE.replace("a -->\n", "a -->\n| y |\n|---|\n| 1.23 |\n\nOn some cores.\n")
    assert with_tables(page, printed) == page
    assert list(read_rows(page)) == [("a", {"y": "1.23"}), ("b", {"x": "old"})]


def test_a_table_without_a_place_is_refused():
    with pytest.raises(ValueError, match=r"no marks for the tables \['c'\]"):
        with_tables(PAGE, "<!-- table c -->\n<!-- end -->\n")


def test_the_chart_shows_the_fastest_accurate_peer(capsys):
    rows = [*compare("work", OWN, PEERS, "slow"), *compare("by `Another`", OWN, PEERS, "quick")]
    assert [row[1] for row in rows] == ["slow, tight", "quick", "quick"]
    print_comparisons([*rows, *compare("missed", OWN._replace(is_accurate=False), PEERS, "quick")], "a")
    assert chart.bars(capsys.readouterr().out, ["a"]) == [chart.Bar("a", "work", "quick", ratio=4)]


def test_the_readme_repeats_the_performance_page():
    readme = README.read_text("utf-8")
    assert with_tables(readme, headlines.table(PERFORMANCE.read_text("utf-8"))) == readme
