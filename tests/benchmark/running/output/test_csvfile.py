import csv
import io
from pathlib import Path

import gossipleak
from gossipleak.benchmark.running.output import csvfile
from gossipleak.benchmark.running.output.stored import Stored
from gossipleak.defenses.dpsgd import DPSGD


def test_a_carriage_return_in_an_option_stays_in_its_cell(run):
    @gossipleak.register
    class Noted(DPSGD):
        name = "noted"
        note: str = ""

    first = run({"defenses": [{"name": "noted", "note": "a\rb\r\nc"}], "trials": 2, "training.rounds": 3})
    rows = list(csv.DictReader(io.StringIO(Path("out/summary.csv").read_bytes().decode(), newline="")))
    assert [row["options"] for row in rows] == ["", "note=a\rb\r\nc"]
    assert gossipleak.load("out").summary.equals(first.summary)
    assert Stored.load(first.folder).damage == ()


def test_what_a_text_file_cannot_hold_is_replaced():
    text = csvfile.dumps(csvfile.of_rows([("", "a\0b\udc80")], ["run", "attack"]))
    assert text == "attack\na\ufffdb\ufffd\n"


def test_an_error_that_names_a_file_in_another_encoding_fails_only_its_trials(run):
    @gossipleak.register
    class Lost(gossipleak.Attack):
        name = "lost"

        def reconstruct(self, view):
            raise ValueError("no caf\udce9.png")

    trials = run({"attacks": ["lost"], "trials": 1, "training.rounds": 3}).trials
    assert set(trials["status"]) == {"error: ValueError: no caf\ufffd.png"}
