"""Tables and folders as people keep them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stackjax as sj

WIDE = "fit rooms.csv --waves first,second,third --group room --id-column seat --shuffles 0 --json"


def rooms():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"room": np.repeat(list("ABCD"), 4), "seat": np.tile([1, 2, 3, 4], 4)})
    table["first"] = rng.integers(10, 50, 16)
    for name in ("second", "third"):
        means = table.groupby("room")["first"].transform("mean")
        table[name] = (0.4 * means + 0.6 * table["first"] + rng.normal(size=16)).round()
    return table


def test_a_room_of_one_and_a_total_row_change_no_estimate(stackjax):
    table = rooms().astype(object)
    table.to_csv("rooms.csv", index=False)
    plain, _ = stackjax(WIDE)
    table.loc[16] = ["E", 1, 20, 21, 19]
    table.loc[17] = ["Total", "", *table[["first", "second", "third"]].sum()]
    table.to_csv("rooms.csv", index=False)
    untidy, said = stackjax(WIDE)
    assert "'Total' sums up the rows" in said
    assert untidy["intervals"]["openness"] == pytest.approx(plain["intervals"]["openness"], rel=1e-4)


def test_labels_nearly_alike_and_a_blank_id_are_pointed_out(stackjax):
    table = rooms().replace({"room": {"A": "Café 1", "B": "cafe-1"}})
    table.to_csv("rooms.csv", index=False)
    assert "'Café 1' and 'cafe-1'" in stackjax(WIDE)[1]
    table.astype(str).replace({"seat": {"2": ""}}).to_csv("rooms.csv", index=False)
    assert "the id is blank" in stackjax(WIDE.removesuffix(" --json"), 2)[1]
    Path("ties.csv").write_text("DI,Ann\nAnn,Di\nDi,Bo\n1.5,15\n")
    said = stackjax("solve ties.csv --opinions random --leaders Bo --horizon 2")[1]
    assert "'DI' and 'Di'" in said
    assert "'1.5'" not in said


def test_an_accent_is_one_letter_however_it_is_stored_and_a_bad_label_is_named(stackjax):
    table = rooms().replace({"room": {"A": "Caf\u00e9"}})
    table.to_csv("rooms.csv", index=False)
    plain, _ = stackjax(WIDE)
    table.loc[0, "room"] = "Cafe\u0301"
    table.to_csv("rooms.csv", index=False)
    assert stackjax(WIDE)[0]["intervals"] == plain["intervals"]
    for label, cause in (("", "room is missing"), ("two\nlines", "in column 'room'")):
        table.loc[5, "room"] = label
        table.to_csv("rooms.csv", index=False)
        assert cause in stackjax(WIDE.removesuffix(" --json"), 2)[1]


def test_a_group_that_met_later_starts_at_its_own_first_wave(stackjax):
    long = rooms().melt(["room", "seat"], var_name="day", value_name="answer")
    long["day"] = long["day"].map({"first": 1, "second": 2, "third": 3})
    command = (
        "fit long.csv --group room --id-column seat --time-column day --column answer --shuffles 0 --json"
    )
    long.to_csv("long.csv", index=False)
    together, _ = stackjax(command)
    long["day"] += 7 * (long["room"] == "C")
    long.to_csv("long.csv", index=False)
    apart, said = stackjax(command)
    assert "begin at a later time" in said
    assert apart["params"] == pytest.approx(together["params"])


def test_one_arms_trouble_is_named_and_stops_no_other(stackjax):
    table = rooms()
    table["arm"] = np.repeat(["control", "treated"], 8)
    table["school"] = np.repeat(list("xyzz"), 4)
    table.to_csv("rooms.csv", index=False)
    found, said = stackjax(f"{WIDE} --by arm --cluster school", 2)
    assert list(found["fits"]) == ["control"]
    assert "arm = treated could not be fitted" in said


def test_a_folders_readme_is_no_network(stackjax):
    Path("towns").mkdir()
    Path("towns/north.txt").write_text("a b\nb c\nc a\n")
    Path("towns/README.txt").write_text("Two towns\nby us\n")
    said = stackjax("study towns --opinions random --leaders a --horizon 2 --out study")[1]
    assert "skipped, as they are not networks: 'README.txt'" in said


def test_a_stata_file_is_named(tmp_path):
    pd.DataFrame({"from": [1, 2], "to": [2, 1]}).to_stata(tmp_path / "friends.dat")
    with pytest.raises(ValueError, match="Stata"):
        sj.load_game(tmp_path / "friends.dat", "random", "none")


@pytest.mark.parametrize("opening", ["DL*Our class\n", "Friends in 1999\ndl\n"])
def test_a_ucinet_header_with_stray_text_is_no_title(opening, tmp_path):
    (tmp_path / "friends.dat").write_text(f"{opening}N=3\nFORMAT=EDGELIST1\nDATA:\n1 2 1\n2 1 3\n2 3 2\n")
    assert "3 nodes, 3 arcs" in str(sj.load_game(tmp_path / "friends.dat", "random", "none"))
