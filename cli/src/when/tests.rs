use super::*;

/// In Berlin it is already 3 January.
const NOW: &str = "2027-01-02T23:30:00Z";

fn in_berlin(text: &str) -> Result<Reading, BadValue> {
    read(text, NOW.parse().unwrap(), || zone::named("Europe/Berlin"))
}

#[test]
fn times_are_read_as_people_write_them() {
    for (text, expected) in [
        ("2027-01-05T14:00:00.5+01:00", "2027-01-05T13:00:00.5Z"),
        ("2027-01-05 14:00 Europe/Berlin", "2027-01-05T13:00:00Z"),
        ("2027-07-05 14:00 europe/berlin", "2027-07-05T12:00:00Z"),
        ("2027-01-05T14:00[America/New_York]", "2027-01-05T19:00:00Z"),
        ("2027-01-05 14:00:30 +0530", "2027-01-05T08:30:30Z"),
        ("2027/01/05 14:00 UTC-3", "2027-01-05T17:00:00Z"),
        ("2027-01-05 Asia/Tokyo", "2027-01-04T15:00:00Z"),
        ("2027-01-05 UTC", "2027-01-05T00:00:00Z"),
        ("5 Jan 2027 9:05 gmt", "2027-01-05T09:05:00Z"),
        ("January 5, 2027 at 2:30 PM UTC", "2027-01-05T14:30:00Z"),
        ("tomorrow 09:00 UTC", "2027-01-03T09:00:00Z"),
        ("Tomorrow 12am Europe/Berlin", "2027-01-03T23:00:00Z"),
        ("today 09:00-01:00", "2027-01-02T10:00:00Z"),
        ("yesterday 09:00Z", "2027-01-01T09:00:00Z"),
        ("2027-10-31 02:30 +02", "2027-10-31T00:30:00Z"),
        ("now", NOW),
        ("+2h", "2027-01-03T01:30:00Z"),
        ("in 1h30m", "2027-01-03T01:00:00Z"),
        ("2 days ago", "2026-12-31T23:30:00Z"),
    ] {
        let reading = in_berlin(text).unwrap_or_else(|bad| panic!("{text}: {bad}"));
        assert_eq!(reading.time.to_string(), expected, "{text}");
        assert_eq!(reading.assumed_zone, None, "{text}");
    }
}

#[test]
fn a_time_with_no_zone_is_in_the_machines_and_says_so() {
    for (text, expected) in [
        ("2027-01-05 14:00", "2027-01-05T13:00:00Z"),
        ("2027-01-05T14:00:00", "2027-01-05T13:00:00Z"),
        ("2027-01-05", "2027-01-04T23:00:00Z"),
        ("tomorrow 09:00", "2027-01-04T08:00:00Z"),
    ] {
        let reading = in_berlin(text).unwrap();
        assert_eq!(reading.time.to_string(), expected, "{text}");
        assert_eq!(reading.assumed_zone.as_deref(), Some("Europe/Berlin"));
    }
}

#[test]
fn a_time_with_two_readings_or_none_is_an_error() {
    for (text, cause) in [
        ("01/02/2027", "different orders"),
        ("01/02/03 14:00 UTC", "different orders"),
        ("27-01-05", "different orders"),
        ("05.01.2027 14:00", "different orders"),
        ("2027-02-30 14:00 UTC", "no day \"2027-02-30\""),
        ("2027-03-28 02:30", "clocks go forward"),
        ("2027-10-31 02:30 Europe/Berlin", "\"2027-10-31 02:30 +02\" for the first"),
        ("2027-01-05 14:00 IST", "several meanings"),
        ("2027-07-05 14:00 CET", "several meanings"),
        ("2027-01-05 14:00 Berlin", "did you mean \"Europe/Berlin\""),
        ("2027-01-05 14:00 ../../etc/localtime", "unknown zone"),
        ("2027-01-05 14:00 +25", "unknown zone"),
        ("2027-01-05 14:00 +1:3", "unknown zone"),
        ("2027-01-05 14:00 UTC Europe/Berlin", "is not a time"),
        ("2027-01-05 14", "is not a time"),
        ("2027-01-05 25:00", "is not a time"),
        ("2027-01-05 14:00 pm", "is not a time"),
        ("5 Jan 27", "is not a time"),
        ("14:00", "has no day"),
        ("1969-12-31 23:00 UTC", "between the years"),
        ("9999-12-31 23:59 -14", "between the years"),
        ("+2", "not a duration"),
        ("+1M", "minutes or months"),
        ("in 2 months", "give days"),
        ("+4000 days", "over ten years"),
        ("", "is not a time"),
        ("tomorrow 9:00 +é", "unknown zone"),
    ] {
        let Err(bad) = in_berlin(text) else { panic!("{text} is accepted") };
        assert!(bad.to_string().contains(cause), "{text}: {bad}");
    }
}

#[test]
fn a_duration_is_above_zero() {
    assert_eq!(duration("1.5h"), duration("1h 30min"));
    assert_eq!(duration("1w"), Ok(Duration::from_secs(7 * 86_400)));
    for text in ["0s", "-2h", "2 hours ago", "2", "11y"] {
        assert!(duration(text).is_err(), "{text}");
    }
}
