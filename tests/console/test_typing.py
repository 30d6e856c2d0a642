"""Typed text means what it does on the command line, or is an error at its field."""

from datetime import UTC, datetime

import pytest
from cluster import OPERATOR
from playwright.sync_api import expect

# In Berlin it is already 3 January.
NOW = datetime(2027, 1, 2, 23, 30, tzinfo=UTC)
READ = """async ([file, name, texts]) => {
  const module = await import(`./${file}.js`);
  return texts.map((text) => {
    try {
      return module[name](text, () => undefined);
    } catch (error) {
      return { error: error.message };
    }
  });
}"""
HOUR = 3600 * 10**6
REQUEST = {"From": "ams-ix", "To": "nyiix", "Bandwidth": "1M"}


def micros(text):
    return round(datetime.fromisoformat(text).timestamp() * 1e6)


@pytest.fixture
def check(log_in):
    """Gives texts to one of the console's readers. Each of `errors` must fail with its words."""
    tab = log_in("client:reader", "#book")
    tab.page.clock.set_fixed_time(NOW)

    def check_reader(name, values, errors, file="lib/parse"):
        assert (
            dict(zip(values, tab.page.evaluate(READ, [file, name, [*values]]), strict=True))
            == values
        )
        for text, read in zip(
            errors, tab.page.evaluate(READ, [file, name, [*errors]]), strict=True
        ):
            assert isinstance(read, dict) and errors[text] in read["error"], (text, read)

    return check_reader


def test_a_time_has_one_reading_or_is_an_error(check):
    times = {
        "2027-01-05T14:00:00.5+01:00": "2027-01-05T13:00:00.5Z",
        "2027-07-05 14:00 europe/berlin": "2027-07-05T12:00Z",
        "2027-01-05T14:00[America/New_York]": "2027-01-05T19:00Z",
        "2027-01-05 14:00:30 +0530": "2027-01-05T08:30:30Z",
        "2027/01/05 14:00 UTC-3": "2027-01-05T17:00Z",
        "2027-01-05 Asia/Tokyo": "2027-01-04T15:00Z",
        "2027-01-05 14:00 America/Denver": "2027-01-05T21:00Z",
        "2027-01-05 14:00 Australia/Perth": "2027-01-05T06:00Z",
        "5 Jan 2027 9:05 gmt": "2027-01-05T09:05Z",
        "January 5, 2027 at 2:30 PM UTC": "2027-01-05T14:30Z",
        "tomorrow 09:00 UTC": "2027-01-03T09:00Z",
        "tomorrow 09:00": "2027-01-04T08:00Z",
        "Tomorrow 12am Europe/Berlin": "2027-01-03T23:00Z",
        "today 09:00-01:00": "2027-01-02T10:00Z",
        "yesterday 09:00Z": "2027-01-01T09:00Z",
        "2027-10-31 02:30 +02": "2027-10-31T00:30Z",
        "2027-10-31 03:00": "2027-10-31T02:00Z",
        "2027-01-05": "2027-01-04T23:00Z",
        "now": "2027-01-02T23:30Z",
        "+2h": "2027-01-03T01:30Z",
        "in 1h30m": "2027-01-03T01:00Z",
        "2 days ago": "2026-12-31T23:30Z",
    }
    errors = {
        "01/02/2027": "different orders",
        "27-01-05": "different orders",
        "05.01.2027 14:00": "different orders",
        "2027-02-30 14:00 UTC": "no day",
        "2027-13-01": "no day",
        "5 Foo 2027": "no day",
        "2027-03-28 02:30": "clocks go forward",
        "2027-10-31 02:30": '"2027-10-31 02:30 +02:00" for the first',
        "2027-11-07 01:30 America/New_York": "comes twice",
        "2027-01-05 14:00 IST": "several meanings",
        "2027-01-05 14:00 Berlin": "unknown zone",
        "2027-01-05 14:00 +25": "unknown zone",
        "2027-01-05 14:00 +1:3": "unknown zone",
        "2027-01-05 14:00 +130": "unknown zone",
        "2027-01-05 14:00 UTC Europe/Berlin": "is not a time",
        "2027-01-05 14": "is not a time",
        "2027-01-05 25:00": "is not a time",
        "2027-01-05 14:00 pm": "is not a time",
        "5 Jan 27": "is not a time",
        "14:00": "has no day",
        "1969-12-31 23:00 UTC": "before 1970",
        "+1M": "minutes or months",
    }
    values = {text: micros(time) for text, time in times.items()}
    check("time", values, errors)
    check("end", {**values, "3h": micros("2027-01-03T02:30Z")}, {**errors, "1M": "or months"})


def test_a_time_that_comes_twice_is_shown_with_its_offset(check):
    shown = {
        micros("2027-10-30T23:30Z"): "2027-10-31 01:30:00",
        micros("2027-10-31T00:30Z"): "2027-10-31 02:30:00 +02:00",
        micros("2027-10-31T01:30Z"): "2027-10-31 02:30:00 +01:00",
        micros("2027-03-28T01:30Z"): "2027-03-28 03:30:00",
    }
    check("time", shown, {}, "lib/format")
    check("time", {text: time for time, text in shown.items()}, {})


def test_a_quantity_has_one_reading_or_is_an_error(check):
    lengths = {"1.5h": 1.5 * HOUR, "1h, 30min": 1.5 * HOUR, "1m": HOUR / 60, "80 MS": 80_000}
    bad_lengths = {"1M": "or months", "1y 2m": "or months", "1 month": "give days", "2": "unit"}
    check("duration", lengths, {**bad_lengths, "1m 2d": "unit", "0ms": "zero", "11y": "ten years"})
    rates = {"2,5 Gbit/s": 2_500_000, "64000bps": 64, "1,000.5M": 1_000_500}
    check("rate", rates, {"1,000M": "two things", "10MB/s": "bits", "0M": "zero", "5": "unit"})
    amounts = dict.fromkeys(["7,950.00", "7.950,00", "7 950", "7950"], 7_950_000_000)
    check("money", {**amounts, "0,125": 125_000}, {"7,950": "two things", "7,95.0": "a number"})
    check("protocol", {"GRE": 47, "esp": 50}, {"upd": "tcp, udp"})
    check("handoff", {"7/100": {"port": 7, "vlan": 100}}, {"0": "start at 1"})


def test_a_list_has_one_reading_or_is_an_error(check):
    lists = dict.fromkeys(["174,3356", "AS 174 | as3356", "174; 3356,"], [174, 3356])
    grouped = dict.fromkeys(["64,512", "AS64,512", "174, 64,512, 3356"], "one number or a list")
    check("asns", {**lists, "64, 512": [64, 512]}, grouped)


def test_a_list_of_exchanges_takes_whole_names(cluster, log_in):
    names = {"eq": "Equinix Ashburn, VA", "both": "Linx Six", "a1": "Twin Peak", "a2": "Twin Peak"}
    exchanges = [{"id": key, "name": name} for key, name in names.items()]
    cluster.call(OPERATOR, "POST /v1/exchanges", {"exchanges": exchanges})
    tab = log_in("client:lister", "#book")
    for text, words in {"linx six": "one exchange or several", "twin peak": "a1 or a2"}.items():
        tab.fill({**REQUEST, "Avoid exchanges": text})
        tab.press("Book now")
        tab.expect_problem("Avoid exchanges", words)
    tab.fill({"Kind of service": "Multicast tree", "Receivers": "LINX London = 20,5 ms nyiix"})
    tab.fill({"Avoid exchanges": "DE-CIX Frankfurt equinix ashburn, va; sgix"})
    tab.press("Book now")
    expect(tab.fact("Route")).to_have_text("avoids de-cix, eq, sgix")
    expect(tab.fact("Receivers")).to_have_text("linx within 20.5 ms, nyiix")


def test_each_problem_of_a_booking_is_shown_at_its_field(log_in):
    tab = log_in("client:clumsy")
    fec = {"Protection": "Error correction (FEC)", "Data legs + parity legs": "0+1"}
    tree = {"Kind of service": "Multicast tree", "Receivers": "linx", "Group address": "10.0.0.1"}
    pair = {"Kind of service": "Diverse pair", "Second path from": "nowhere"}
    for fields, label, words in [
        ({"Latency bound": "0ms"}, "Latency bound", "above zero"),
        ({"Start": "2027-10-31 02:30", "End": "2h"}, "Start", "comes twice"),
        ({"Destination port": "80"}, "Source prefix", "A source or a destination prefix"),
        (fec, "Data legs + parity legs", "at least 1"),
        (tree, "Group address", "multicast group"),
        (pair, "Second path from", "unknown exchange"),
    ]:
        tab.go("Network")
        tab.go("Book")
        tab.fill({**REQUEST, **fields})
        tab.press("Book now")
        tab.expect_problem(label, words)


def test_a_change_takes_a_duration_and_the_words_of_the_command_line(cluster, log_in):
    year = datetime.now(UTC).year + 1
    start = micros(f"{year}-07-01T18:00Z")
    terms = {"start_unix_us": start, "max_latency_us": 200_000, "burst_us": 30_000}
    cluster.book("client:wordy", "ams-ix", "nyiix", name="show", **terms)
    tab = log_in("client:wordy", "#reservation/show")
    tab.open_dialog("Change", {"End": "3h", "Latency bound": "0ms"})
    expect(tab.dialog).to_contain_text(f"That is {year}-07-01 23:00:00.")
    tab.press("Change")
    tab.expect_problem("Latency bound", "above zero")
    tab.fill({"Latency bound": "none", "Burst": "default"})
    tab.confirm("Change")
    expect(tab.fact("End")).to_have_text(f"{year}-07-01 23:00:00")
    expect(tab.fact("Latency bound")).to_have_text("none")
    expect(tab.fact("Burst")).to_have_count(0)
    tab.act("Change", "Change", {"End": "never"})
    expect(tab.fact("End")).to_have_count(0)


def test_price_steps_may_have_decimal_commas_and_spaces(cluster, log_in):
    cluster.advertise("stepped", 65001, "linx", "six")
    tab = log_in("isp:65001", "#pathlets")
    steps = "1G=0,5; 2,5 Gbit/s = 0,25, 4G=0.2,5G=0.1"
    tab.act("Edit stepped", "Save", {"Price": "1", "Price steps": steps})
    shown = "0.50 from 1 Gbit/s, 0.25 from 2.5 Gbit/s, 0.20 from 4 Gbit/s, 0.10 from 5 Gbit/s"
    expect(tab.rows("Pathlets")).to_contain_text(shown)
