//! Every network here is made up.

use std::collections::HashMap;

use cxp_topology::scenario::{load_requests, load_topology};

use super::*;

/// One degree of latitude is 111.19 km, or 0.556 ms.
const NATIVE: &str = "\
?SNDlib native format; type: network; version: 1.0
# made up
NODES (
  South ( 10.50 50.00 )
  Middle (10.50 51.00) () ()
  North ( 10.50 53.00 )  # a comment
)
LINKS (
  L1 ( South Middle ) 40.00 0.00 1.50 0.00 ( 160.00 9.00 )
  L2 ( Middle North ) 0.00 0.00 0.00 5.00 ( 622.00 3.00 155.00 1.00 )
)
DEMANDS (
  D1 ( North South ) 2 1.10 3
  D2 ( South Middle ) 1 30.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L2 L1 )
  )
)
";

const XML: &str = r#"<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="South"><coordinates><x>10.5</x><y>50.0</y></coordinates></node>
   <node id="Middle"><coordinates><x>10.5</x><y>51.0</y></coordinates></node>
   <node id="North"><coordinates><x>10.5</x><y> 53.0 </y></coordinates></node>
  </nodes>
  <links>
   <link id="L1"><source>South</source><target>Middle</target><routingCost>1.5</routingCost>
    <preInstalledModule><capacity>40.0</capacity><cost>0.0</cost></preInstalledModule>
   </link>
   <link id="L2"><source>Middle</source><target>North</target><additionalModules>
    <addModule><capacity>622.0</capacity><cost>3.0</cost></addModule>
    <addModule><capacity>155.0</capacity><cost>1.0</cost></addModule>
   </additionalModules></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>North</source><target>South</target><routingUnit>2</routingUnit>
   <demandValue>1.1</demandValue><maxPathLength>3</maxPathLength>
   <admissiblePaths><admissiblePath id="P_0"><linkId>L2</linkId></admissiblePath></admissiblePaths>
  </demand>
  <demand id="D2"><source>South</source><target>Middle</target><demandValue>30</demandValue></demand>
 </demands>
</network>
"#;

const JSON: &str = r#"{"directed": false,
"graph": {"demands": {"2": {"0": 30.00, "1": 25}, "0": {"2": 20,
  "1": 15}}},
"nodes": [{"id": 0, "name": "A", "pos": [0.0, 0.0]},
  {"id": 1, "name": "B", "pos": [30.0, 40.0]}, {"id": 2, "name": "C", "pos": [30.0, 80.0]}],
"edges": [{"source": 0, "target": 1, "dist": 9999.9},
  {"source": 1.0, "target": 2}]}"#;

const DEFAULTS: Sndlib = Sndlib {
    demands: None,
    unit: None,
    capacity: None,
    coordinates: None,
    km_per_pixel: 1.0,
    links: None,
    bound: LatencyBound::Stretch(2.0),
};

#[derive(Debug, PartialEq)]
struct Imported {
    /// Each file's rows, without the header.
    rows: HashMap<&'static str, Vec<String>>,
    findings: String,
}

/// Also checks that the files load as a scenario. An error comes without the folder's name.
fn import(content: impl AsRef<[u8]>, options: &Sndlib) -> Result<Imported, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("net");
    std::fs::write(&path, content).unwrap();
    let prefix = format!("{}/", folder.path().display());
    let benchmark =
        options.import(&path).map_err(|error| error.to_string().replace(&prefix, ""))?;
    let mut rows = HashMap::new();
    for (name, content) in benchmark.files {
        std::fs::write(folder.path().join(name), &content).unwrap();
        let text = String::from_utf8(content).unwrap();
        rows.insert(name, text.lines().skip(1).map(String::from).collect());
    }
    let topology = load_topology(folder.path()).unwrap();
    assert_eq!(load_requests(folder.path(), &topology).unwrap().len(), benchmark.requests);
    Ok(Imported { rows, findings: format!("{:?}", benchmark.findings.list()) })
}

#[test]
fn links_become_pathlets_both_ways_and_demands_become_requests() {
    let Imported { rows, findings } = import(NATIVE, &DEFAULTS).unwrap();
    assert_eq!(rows["ixps.csv"][0], "South,South,50,10.5");
    assert_eq!(
        rows["pathlets.csv"],
        [
            "L1.forward,64512,South,Middle,40,0.556,1.5,L1",
            "L1.reverse,64512,Middle,South,40,0.556,1.5,L1",
            "L2.forward,64512,Middle,North,622,1.112,0,L2",
            "L2.reverse,64512,North,Middle,622,1.112,0,L2",
        ]
    );
    assert_eq!(rows["requests.csv"], ["D1,North,South,2.2,3.336,3", "D2,South,Middle,30,1.112,"]);
    assert!(findings.contains("largest module") && findings.contains("admissible paths"));
}

#[test]
fn xml_reads_like_the_native_format() {
    assert_eq!(import(XML, &DEFAULTS).unwrap(), import(NATIVE, &DEFAULTS).unwrap());
}

#[test]
fn node_link_json_gets_capacities_from_its_demands_and_latencies_from_its_pixels() {
    let Imported { rows, findings } = import(JSON, &DEFAULTS).unwrap();
    assert_eq!(rows["ixps.csv"][1], "B,B,,");
    // The demands take 140 Mbit/s of four pathlets.
    assert_eq!(rows["pathlets.csv"][0], "L1.forward,64512,A,B,35,0.25,0,L1");
    assert_eq!(
        rows["requests.csv"],
        ["D1,A,B,15,0.5,", "D2,A,C,20,0.9,", "D3,C,A,30,0.9,", "D4,C,B,25,0.4,"]
    );
    assert!(findings.contains("as pixels") && findings.contains("from the demands"));
    let one_large_demand = import(JSON.replace("25", "500"), &DEFAULTS).unwrap();
    assert_eq!(one_large_demand.rows["pathlets.csv"][0], "L1.forward,64512,A,B,500,0.25,0,L1");
}

#[test]
fn a_file_saved_on_windows_reads_like_the_clean_one() {
    for clean in [NATIVE, XML, JSON] {
        let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let expected = import(clean, &DEFAULTS).unwrap();
        assert_eq!(import(windows, &DEFAULTS).unwrap(), expected);
        assert_eq!(import(utf16, &DEFAULTS).unwrap(), expected);
    }
}

#[test]
fn options_override_the_file() {
    let options = Sndlib {
        unit: Some(Bandwidth::from_kbps(10_000)),
        capacity: Some(Bandwidth::from_kbps(7000)),
        coordinates: Some(Coordinates::Pixel),
        km_per_pixel: 100.0,
        links: Some(LinkModel::Directed),
        bound: LatencyBound::Fixed(Latency::from_micros(9000)),
        ..DEFAULTS
    };
    let Imported { rows, findings } = import(XML, &options).unwrap();
    assert_eq!(
        rows["pathlets.csv"],
        ["L1.forward,64512,South,Middle,7,0.5,0.15,L1", "L2.forward,64512,Middle,North,7,1,0,L2"]
    );
    assert_eq!(rows["requests.csv"], ["D2,South,Middle,300,9,"]);
    assert!(findings.contains("no path joins"));
}

#[test]
fn links_that_are_all_listed_both_ways_are_directed() {
    let text = "NODES (\nA\nB\n)\nLINKS (\nAB ( A B ) 1 0 0 0 ( )\nBA ( B A ) 2 0 0 0 ( )\n)";
    let Imported { rows, findings } = import(text, &DEFAULTS).unwrap();
    assert_eq!(
        rows["pathlets.csv"],
        ["AB.forward,64512,A,B,1,1,0,AB", "BA.forward,64512,B,A,2,1,0,BA"]
    );
    assert!(findings.contains("as directed") && findings.contains("no coordinates"));
    let options = Sndlib { links: Some(LinkModel::Bidirected), ..DEFAULTS };
    assert_eq!(import(text, &options).unwrap().rows["pathlets.csv"].len(), 4);
}

#[test]
fn a_demand_matrix_replaces_the_demands_and_has_its_own_unit() {
    let text = "META (\n unit = GBITPERSEC\n)\nLINKS (\n)\nDEMANDS (\n\
                a ( South North ) 1 0.0012345 UNLIMITED\n\
                b ( North South ) 1 0 UNLIMITED\n\
                c ( North North ) 1 1 UNLIMITED\n)";
    let matrix = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&matrix, text).unwrap();
    let options = Sndlib { demands: Some(matrix.path().into()), ..DEFAULTS };
    let Imported { rows, findings } = import(NATIVE, &options).unwrap();
    assert_eq!(rows["requests.csv"], ["a,South,North,1.235,3.336,"]);
    assert_eq!(rows["pathlets.csv"], import(NATIVE, &DEFAULTS).unwrap().rows["pathlets.csv"]);
    assert!(findings.contains("of zero") && findings.contains("to itself"));
}

#[test]
fn an_error_names_the_file_the_line_and_the_cause() {
    let deep = "<a>".repeat(100_000);
    let wide = format!("<demands {}>", "a='1' ".repeat(101));
    let long = "(".repeat(2 << 20);
    for (clean, right, wrong, expected) in [
        (NATIVE, "type: network", "type: model", "1: expected the header of a network file"),
        (NATIVE, "# made up", "META (\nunit = CALLS\n)", "3: unknown unit \"CALLS\""),
        (NATIVE, "10.50 50.00", "10,50 50,00", "4: the longitude \"10,50\" is not a number"),
        (NATIVE, "  North (", "  South (", "6: the node \"South\" is repeated from line 4"),
        (NATIVE, "  North (", "  =North (", "6: the id \"=North\" starts with ="),
        (NATIVE, "40.00", "-40", "9: the pre-installed capacity \"-40\" is negative"),
        (NATIVE, "40.00", "1e300", "9: in units of 1 Mbit/s, the bandwidth is over 1 Pbit/s"),
        (NATIVE, "Middle North )", "Middle Nort )", "10: the network has no node \"Nort\""),
        (NATIVE, "155.00 1.00", "155.00", "10: expected a link"),
        (NATIVE, "1.10 3", "NaN 3", "13: the demand value \"NaN\" is not a number"),
        (NATIVE, "1.10 3", "1.10 0", "13: the maximum path length \"0\""),
        (NATIVE, "  )\n)", "", "16: this section has no end"),
        (XML, "<y>50.0", "<y>500", "5: latitude: 500 is not within ±90 degrees"),
        (XML, "<link id=\"L2\">", "<link>", "13: <link> has no id"),
        (XML, "</links>", "</link>", "17: bad XML"),
        (XML, "<demandValue>30</demandValue>", "", "24: <demand> has no <demandValue>"),
        (XML, "</network>\n", "", "25: the XML has no end"),
        (XML, "<demands>", &deep, "19: the XML is nested deeper than the limit of 100"),
        (XML, "<demands>", &wide, "19: an element has more than the limit of 100 attributes"),
        (NATIVE, "# made up", &long, "2: the line is longer than the limit of 1 MiB"),
        (JSON, "9999.9", &"[".repeat(100), "6: the JSON is nested deeper than the limit of 100"),
        (JSON, "15}", "null}", "3: the demand value \"null\" is not a number"),
        (JSON, "[30.0, 40.0]", "[30.0]", "5: not a node-link graph in JSON: invalid length 1"),
        (JSON, "\"target\": 2", "\"target\": 7", "7: no node has the id \"7\""),
    ] {
        assert!(clean.contains(right), "{right}");
        let message = import(clean.replace(right, wrong), &DEFAULTS).unwrap_err();
        assert!(message.starts_with(&format!("net line {expected}")), "{message}");
    }
}

#[test]
fn all_bad_records_are_named_at_once() {
    for (clean, numbers, lines) in [
        (NATIVE, ["40.00", "30.00"], [9, 14]),
        (XML, ["40.0", "1.1"], [11, 21]),
        (JSON, ["15", "25"], [3, 2]),
    ] {
        let spoil = |text: String, number| text.replace(number, &format!("-{number}"));
        let file = numbers.into_iter().fold(clean.into(), spoil);
        let message = import(file, &DEFAULTS).unwrap_err();
        assert_eq!(message.lines().count(), 2, "{message}");
        assert!(lines.iter().all(|line| message.contains(&format!("line {line}:"))), "{message}");
    }
}

#[test]
fn too_many_tags_are_refused() {
    let message = import("<a/>".repeat(2_000_001), &DEFAULTS).unwrap_err();
    assert_eq!(message, "net: the XML has more than the limit of 2000000 tags and attributes");
}

#[test]
fn too_many_nodes_are_refused() {
    let nodes: String = (0..5000).map(|number| format!("N{number}\n")).collect();
    let message = import(format!("NODES (\n{nodes})"), &DEFAULTS).unwrap_err();
    assert_eq!(message, "net line 4098: there are more than 4096 nodes");
}

#[test]
fn a_file_that_lacks_any_one_byte_gives_a_scenario_that_loads_or_an_error_that_names_it() {
    for clean in [NATIVE, XML, JSON] {
        for missing in 0..clean.len() {
            let damaged = [&clean[..missing], &clean[missing + 1..]].concat();
            match import(damaged, &DEFAULTS) {
                Ok(imported) => assert!(!imported.rows["pathlets.csv"].is_empty()),
                Err(message) => assert!(message.starts_with("net"), "{message}"),
            }
        }
    }
}
