use serde_json::json;

use super::*;

fn list() -> List {
    let objects = [
        json!({ "id": "p10", "asn": 9, "bandwidth_mbps": 1000.0, "end": "2030-01-01T00:00:00.5Z", "groups": ["a", "b"], "down": false, "note": "=1+1" }),
        json!({ "id": "p2", "asn": 10, "bandwidth_mbps": 200.0, "end": null, "groups": [], "down": true, "note": "1e5" }),
        json!({ "id": "P02", "asn": 10, "bandwidth_mbps": 30.5, "end": "2030-01-01T00:00:00Z", "groups": ["b"], "down": false, "note": "a, \"b\"\x1b" }),
    ];
    let sample = objects[0].clone();
    let rows = objects.into_iter().zip(["fine", "cut", "fine"].map(|health| [health.to_owned()]));
    List::new(&["HEALTH"], &sample).with(rows)
}

fn select(filters: &[&str], sort: &[&str]) -> Result<Vec<usize>, BadValue> {
    let filter = filters.iter().map(|text| text.parse()).collect::<Result<_, _>>()?;
    Selection { filter, sort: sort.iter().map(ToString::to_string).collect() }.rows_of(&list())
}

#[test]
fn numbers_and_times_sort_by_value_and_missing_ones_come_last() {
    for (columns, expected) in [
        (&["bandwidth"][..], [2, 1, 0]),
        (&["id"], [1, 2, 0]),
        (&["-ISP", "bandwidth_mbps"], [2, 1, 0]),
        (&["end"], [2, 0, 1]),
        (&["-end"], [0, 2, 1]),
        (&["health"], [1, 0, 2]),
    ] {
        assert_eq!(select(&[], columns).unwrap(), expected, "{columns:?}");
    }
}

#[test]
fn a_filter_reads_its_value_as_its_column_needs() {
    for (filters, expected) in [
        (&["bandwidth>=0.2G"][..], &[0, 1][..]),
        (&["bandwidth < 200"], &[2]),
        (&["isp=AS10", "down=no"], &[2]),
        (&["id=p02"], &[2]),
        (&["id~P1"], &[0]),
        (&["groups=b"], &[0, 2]),
        (&["groups!=a"], &[1, 2]),
        (&["groups="], &[1]),
        (&["end!="], &[0, 2]),
        (&["end>2030-01-01 00:00 UTC"], &[0]),
        (&["health=cut"], &[1]),
    ] {
        assert_eq!(select(filters, &[]).unwrap(), expected, "{filters:?}");
    }
}

#[test]
fn a_filter_that_makes_no_sense_is_an_error() {
    for (filter, cause) in [
        ("bandwith>1", "--filter: unknown column \"bandwith\" (did you mean \"bandwidth_mbps\""),
        ("bandwidth>fast", "not a bandwidth"),
        ("bandwidth>NaN", "not a bandwidth"),
        ("bandwidth=>1", "the signs are"),
        ("down=maybe", "yes or no"),
        ("end<01/02/2030", "different orders"),
        ("bandwidth", "in quotes"),
        ("=1", "unknown column"),
    ] {
        let problem = select(&[filter], &[]).unwrap_err().to_string();
        assert!(problem.contains(cause), "{filter}: {problem}");
    }
}

#[test]
fn text_stays_text_in_csv() {
    let list = list();
    let expected = "id,asn,bandwidth_mbps,end,groups,down,note
p10,9,1000,2030-01-01T00:00:00.5Z,a b,false,'=1+1
p2,10,200,,,true,'1e5
P02,10,30.5,2030-01-01T00:00:00Z,b,false,\"a, \"\"b\"\" \"
";
    assert_eq!(spreadsheet::write(&list, &[0, 1, 2], &list.json_columns()).unwrap(), expected);
}
