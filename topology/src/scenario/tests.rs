use std::io::{self, Write};

use tempfile::TempDir;

use super::*;
use crate::{Endpoint, Latency};

const IXPS: &str = "id,name,latitude,longitude\nams-ix,AMS-IX,52.3,4.9\nzürich,SwissIX,,\n";
const HEADER: &str = "id,asn,from,to,bandwidth_mbps,latency_ms\n";
const CLEAN: &str = "id,asn,from,to,bandwidth_mbps,latency_ms
p1,64512,ams-ix,zürich,1000,12.345
p2,64513,zürich,ams-ix,2500,8.5
";

fn folder(files: &[(&str, &[u8])]) -> TempDir {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("ixps.csv"), IXPS).unwrap();
    for (name, bytes) in files {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    folder
}

fn pathlets(file: impl AsRef<[u8]>) -> Result<Vec<Pathlet>, String> {
    let folder = folder(&[("pathlets.csv", file.as_ref())]);
    let relative = |e: FileError| e.to_string()[folder.path().as_os_str().len() + 1..].to_owned();
    let topology = load_topology(folder.path()).map_err(relative)?;
    Ok(topology.pathlets().map(|(_, pathlet)| pathlet.clone()).collect())
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 = |text: &str, to_bytes: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(to_bytes).collect()
    };
    let german = CLEAN.replace(',', ";").replace('.', ",");
    let variants: Vec<(&str, Vec<u8>)> = vec![
        ("byte-order mark", format!("\u{feff}{CLEAN}").into()),
        ("UTF-16", utf16(&format!("\u{feff}{}", CLEAN.replace(',', "\t")), u16::to_le_bytes)),
        ("unmarked UTF-16", utf16(CLEAN, u16::to_be_bytes)),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(CLEAN).0.into()),
        ("decomposed accents", CLEAN.replace('ü', "u\u{308}").into()),
        ("decimal commas", german.clone().into()),
        ("thousands points", german.replace("1000", "1.000").replace("64512", "64.512").into()),
        ("thousands commas", CLEAN.replace("2500", "\"2,500\"").into()),
        ("semicolons and points", CLEAN.replace(',', ";").into()),
        ("header words", CLEAN.replace("id,asn", "ID,ASN").replace("y_ms", "y (ms)").into()),
        ("title", format!("sep=;\nOur pathlets, 2030\n\n{german}").into()),
        ("blank rows", CLEAN.replace('\n', ",\r\n,,,\r\n \r\n").into()),
        ("old Mac lines", CLEAN.replace('\n', "\r").into()),
        ("spaces", CLEAN.replace("ams-ix", "\"ams-ix\"").replace(',', ", ").into()),
    ];
    let clean = pathlets(CLEAN).unwrap();
    assert_eq!(clean[0].latency, Latency::from_micros(12_345));
    for (name, bytes) in variants {
        assert_eq!(pathlets(bytes).as_ref(), Ok(&clean), "{name}");
    }
}

#[test]
fn a_bad_cell_is_named_by_file_line_and_column() {
    let cases = [
        ("p,1,ams-ix,zürich,-5,1", "bandwidth_mbps", "-5 is negative"),
        ("p,1,ams-ix,zürich,0,1", "bandwidth_mbps", "at least 1 kbit/s"),
        ("p,1,ams-ix,zürich,1e20,1", "bandwidth_mbps", "over 1 Pbit/s"),
        ("p,1,ams-ix,zürich,1e400,1", "bandwidth_mbps", "out of range"),
        ("p,1,ams-ix,zürich,\"1,000\",1", "bandwidth_mbps", "ambiguous"),
        ("p,1,ams-ix,zürich,1,0", "latency_ms", "above zero"),
        ("p,1,ams-ix,zürich,1,NaN", "latency_ms", "not a plain number"),
        ("p,1,ams-ix,zürich,1", "latency_ms", "empty"),
        ("p,0,ams-ix,zürich,1,1", "asn", "0 is reserved"),
        ("p,1,zürich,ams-xi,1,1", "to", "unknown exchange \"ams-xi\" (did you mean \"ams-ix\"?)"),
        ("p,1,ams-ix,ams-ix,1,1", "to", "self-loop"),
        ("ok,1,ams-ix,zürich,1,1", "id", "repeated"),
    ];
    for (row, column, problem) in cases {
        let error = pathlets(format!("{HEADER}ok,1,ams-ix,zürich,1,1\n\n\n{row}\n")).unwrap_err();
        let place = format!("pathlets.csv line 5, column \"{column}\": ");
        assert!(error.starts_with(&place) && error.contains(problem), "{error}");
    }
}

#[test]
fn a_bad_shape_is_explained() {
    for (file, problem) in [
        (String::new(), "the file is empty"),
        (CLEAN.replace("latency_ms", "delay"), "column \"latency_ms\": the column is missing"),
        (CLEAN.replace("id,", "id,to,"), "column \"to\": the column is there twice"),
        (format!("{HEADER}p,1,ams-ix,zürich,1.000,9").replace(',', ";"), "\"1.000\" is ambiguous"),
        (CLEAN.replace("8.5", "8,5"), "line 3: more cells than the header"),
    ] {
        let error = pathlets(file).unwrap_err();
        assert!(error.contains(problem), "{error}");
    }
}

#[test]
fn a_file_however_damaged_is_read_or_blamed_by_name() {
    const MARKS: &[u8] = b",;\t\"'\r\n .-e9\0\xff\xfe\xef\xbb\xbf\xc3";
    let mut rng = fastrand::Rng::with_seed(1);
    let mut readable = 0;
    for _ in 0..3000 {
        let mut file = CLEAN.as_bytes().to_vec();
        for _ in 0..rng.usize(1..5) {
            let start = rng.usize(..=file.len());
            let end = file.len().min(start + rng.usize(..4));
            let noise: Vec<_> =
                (0..rng.usize(..4)).map(|_| MARKS[rng.usize(..MARKS.len())]).collect();
            file.splice(start..end, noise);
        }
        match pathlets(file) {
            Ok(_) => readable += 1,
            Err(error) => assert!(error.contains("pathlets.csv"), "{error}"),
        }
    }
    assert!(readable > 0);
}

#[test]
fn an_address_takes_the_fastest_rows_of_its_longest_prefix() {
    let access = "prefix,asn,ixp,latency_ms\n10.0.0.0/8,1,ams-ix,1\n2001:db8::/32,1,ams-ix,2
        10.1.0.0/16,1,zürich,3\n10.1.0.0/16,1,zürich,4\n";
    let folder = folder(&[("pathlets.csv", CLEAN.as_bytes()), ("Access.CSV", access.as_bytes())]);
    let mut topology = load_topology(folder.path()).unwrap();
    let latencies = |topology: &Topology, address: &str| {
        let gates = topology.gates(&address.parse::<Endpoint>().unwrap());
        gates.map(|gates| gates.iter().map(|gate| gate.latency.micros()).collect::<Vec<_>>())
    };
    assert_eq!(latencies(&topology, "10.1.2.3"), Ok(vec![3000]));
    assert_eq!(latencies(&topology, "2001:db8::1"), Ok(vec![2000]));
    assert!(latencies(&topology, "11.0.0.1").unwrap_err().to_string().contains("no access prefix"));

    let rows = read_access(&folder.path().join("Access.CSV")).unwrap();
    assert_eq!(rows.iter().map(|row| row.line).collect::<Vec<_>>(), [2, 3, 4]);
    let Access { prefix, asn, ixp, .. } = &rows[2].record;
    topology.remove_access(*prefix, *asn, ixp).unwrap();
    assert_eq!(latencies(&topology, "10.1.2.3"), Ok(vec![1000]));
}

#[test]
fn an_empty_mtu_is_1500_and_a_bad_one_is_named() {
    let file = |mtu| format!("{},mtu\np1,1,ams-ix,zürich,1,1,{mtu}\n", HEADER.trim_end());
    for (cell, bytes) in [("", 1500), ("9000", 9000), ("\"9,000\"", 9000), ("1280.0", 1280)] {
        assert_eq!(pathlets(file(cell)).unwrap()[0].mtu.bytes(), bytes);
    }
    let with_unit = file("1400").replace("mtu", "MTU (bytes)");
    assert_eq!(pathlets(with_unit).unwrap()[0].mtu.bytes(), 1400);
    assert_eq!(
        pathlets(file("576")).unwrap_err(),
        "pathlets.csv line 2, column \"mtu\": 576 is not an MTU from 1280 to 9216 bytes"
    );
}

const WORKBOOKS: [&[u8]; 2] = [
    include_bytes!("../../../tests/fixtures/workbooks/pathlets.xlsx"),
    include_bytes!("../../../tests/fixtures/workbooks/pathlets.ods"),
];

/// A workbook with one of its parts edited.
fn edited(workbook: &[u8], part: &str, edit: impl Fn(String) -> String) -> Vec<u8> {
    let mut archive = zip::ZipArchive::new(io::Cursor::new(workbook)).unwrap();
    let mut writer = zip::ZipWriter::new(io::Cursor::new(Vec::new()));
    let index = archive.index_for_name(part).unwrap();
    let content = io::read_to_string(archive.by_index(index).unwrap()).unwrap();
    for other in (0..archive.len()).filter(|other| *other != index) {
        writer.raw_copy_file(archive.by_index(other).unwrap()).unwrap();
    }
    writer.start_file(part, zip::write::SimpleFileOptions::default()).unwrap();
    writer.write_all(edit(content).as_bytes()).unwrap();
    writer.finish().unwrap().into_inner()
}

#[test]
fn a_workbook_reads_like_its_csv_and_a_damaged_one_is_blamed() {
    for (workbook, name) in WORKBOOKS.into_iter().zip(["Pathlets.xlsx", "pathlets.ods"]) {
        assert_eq!(pathlets(workbook), pathlets(CLEAN));
        assert!(load_topology(folder(&[(name, workbook)]).path()).is_ok());
        assert!(pathlets(&workbook[..900]).unwrap_err().contains("damaged"));
    }
    for (workbook, part) in WORKBOOKS.into_iter().zip(["xl/worksheets/sheet2.xml", "content.xml"]) {
        let error = pathlets(edited(workbook, part, |xml| xml.replace("8.5", "-8"))).unwrap_err();
        assert!(error.contains("line 5, column \"latency_ms\": -8 is negative"), "{error}");
    }
}

#[test]
fn a_small_workbook_cannot_claim_a_huge_sheet() {
    let repeated = edited(WORKBOOKS[1], "content.xml", |xml| {
        xml.replace("<table:table-row", r#"<table:table-row table:number-rows-repeated="900000""#)
    });
    assert!(pathlets(repeated).unwrap_err().contains("the limit of 8000000 cells"));
    let spaces = edited(WORKBOOKS[1], "content.xml", |xml| {
        xml.replace("<text:p>", r#"<text:p><text:s text:c="2000000000"/>"#)
    });
    assert!(pathlets(spaces).unwrap_err().contains("the limit of 256 MiB"));
    let far_corner = edited(WORKBOOKS[0], "xl/worksheets/sheet2.xml", |xml| {
        let row = r#"<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>"#;
        xml.replace("</sheetData>", &format!("{row}</sheetData>"))
    });
    assert!(pathlets(far_corner).unwrap_err().contains("line 1048576: more cells"));
}

#[test]
fn a_number_is_read_in_its_own_unit_and_its_files_style_or_refused() {
    let read = |cells: &str| {
        let pathlet = pathlets(format!("{HEADER}p,1,ams-ix,zürich,{cells}\n"))?.remove(0);
        Ok::<_, String>((pathlet.bandwidth.kbps() / 1000, pathlet.latency.micros()))
    };
    for (cells, expected) in [
        ("10.000,\"4,25\"", (10_000, 4250)),
        ("10.000,4.25", (10, 4250)),
        ("\"10.000\",4", (10, 4000)),
        ("10G,500 us", (10_000, 500)),
        ("\"2,5 Gbit/s\",\"1.500 µs\"", (2500, 1500)),
        ("100 Mbps,0.1s", (100, 100_000)),
    ] {
        assert_eq!(read(cells), Ok(expected), "{cells}");
    }
    for (cells, problem) in [
        ("10 MB/s,1", "\"MB/s\" is not a unit of bandwidth"),
        ("10,1 km", "\"km\" is not a unit of time"),
        ("10.000,\"4,25\"\nq,1,ams-ix,zürich,1,4.25", "ambiguous"),
    ] {
        assert!(read(cells).unwrap_err().contains(problem), "{cells}");
    }
}

#[test]
fn a_list_has_any_usual_separator() {
    let file = |column, cell| {
        format!("{},{column}\np,1,ams-ix,zürich,1,1,\"{cell}\"\n", HEADER.trim_end())
    };
    let spaced = pathlets(file("risk_groups", "a b")).unwrap();
    for cell in ["a, b", "a,b", "a; b;", "a|b", "a\nb"] {
        assert_eq!(pathlets(file("risk_groups", cell)).as_ref(), Ok(&spaced), "{cell}");
    }
    assert!(pathlets(file("risk_groups", "64,512")).unwrap_err().contains("one number or a list"));
    let steps = |cells| pathlets(file("price_steps,price_per_mbps", cells));
    assert_eq!(steps("1G=0,5; 2G=0,25\",\"1").unwrap(), steps("1G=0.5 2G=0.25\",\"1").unwrap());
}

#[test]
fn a_quotation_mark_swallows_no_row() {
    let file = |notes: [&str; 3]| {
        let rows = notes
            .iter()
            .enumerate()
            .map(|(id, note)| format!("p{id},1,ams-ix,zürich,1,1,{note}\n"));
        format!("{},note\n{}", HEADER.trim_end(), rows.collect::<String>())
    };
    for notes in [["\"new", "old", "old"], ["\"new", "\"old", "old"], ["\"new", "old", "19\""]] {
        let error = pathlets(file(notes)).unwrap_err();
        assert!(error.contains("line 2: a quotation mark"), "{error}");
    }
    assert_eq!(
        pathlets(file(["19\" rack", "\"two,\nlines\"", "\"a \"\"b\"\"\""])).unwrap().len(),
        3
    );
}

#[test]
fn all_bad_rows_are_named_at_once_up_to_a_hundred() {
    let bad_rows = |count| {
        pathlets(format!("{CLEAN}{}", "q,1,ams-ix,zürich,x,1\n".repeat(count))).unwrap_err()
    };
    let error = bad_rows(3);
    assert!((4..=6).all(|line| error.contains(&format!("line {line},"))), "{error}");
    let error = bad_rows(500);
    assert_eq!(error.lines().count(), 101);
    assert!(error.ends_with("only the first 100 are shown"));
}

#[test]
fn a_line_or_a_file_past_its_limit_is_refused() {
    let error = pathlets(format!("{HEADER}{}", ",".repeat(2 << 20))).unwrap_err();
    assert_eq!(error, "pathlets.csv line 2: the line is longer than the limit of 1 MiB");
    let one_row = format!("{HEADER}{}", "\"\n\",".repeat(1 << 19));
    assert!(pathlets(one_row).unwrap_err().contains("the limit of 1 MiB"));

    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    packer.write_all(&[b'\n'; 1 << 20]).unwrap();
    let error = pathlets(packer.finish().unwrap().repeat(64)).unwrap_err();
    assert!(error.contains("it unpacks to more than the limit of 200 times its size"), "{error}");

    let folder = folder(&[]);
    std::fs::File::create(folder.path().join("pathlets.csv")).unwrap().set_len(1 << 40).unwrap();
    assert!(
        load_topology(folder.path()).err().unwrap().to_string().contains("the limit of 256 MiB")
    );
}

#[test]
fn a_file_of_another_kind_is_called_so() {
    let noise: Vec<u8> = (0..=255).collect();
    assert_eq!(pathlets(noise).unwrap_err(), "pathlets.csv: this is not a text file");
}

#[test]
fn a_folder_may_hold_packed_files() {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(b"prefix,asn,ixp,latency_ms\n10.0.0.0/8,1,ams-ix,1\n").unwrap();
    let access = packer.finish().unwrap();
    let folder = folder(&[("pathlets.csv", CLEAN.as_bytes()), ("access.csv.gz", &access)]);
    assert_eq!(load_topology(folder.path()).unwrap().access_after(None).count(), 1);
}

#[test]
fn a_workbooks_cell_means_what_a_spreadsheet_shows_or_is_an_error() {
    let [xlsx, ods] = WORKBOOKS;
    let sheet = |workbook: &[u8], old: &str, new: &str| {
        edited(workbook, "xl/worksheets/sheet2.xml", |xml| xml.replace(old, new))
    };
    let content = |old: &str, new: &str| edited(ods, "content.xml", |xml| xml.replace(old, new));
    let merged = |range| {
        let ranges = format!("</sheetData><mergeCells><mergeCell ref='{range}'/></mergeCells>");
        sheet(xlsx, "</sheetData>", &ranges)
    };
    let formatted = |format: &str, value: &str| {
        let formats = format!("<numFmts><numFmt numFmtId='164' formatCode='{format}'/></numFmts>");
        let styled = edited(xlsx, "xl/styles.xml", |xml| {
            let xml = xml.replace("<numFmts count=\"0\" />", &formats);
            xml.replace("</cellXfs>", "<xf numFmtId='164'/></cellXfs>")
        });
        sheet(&styled, "t=\"n\"><v>1000<", &format!("s='1'><v>{value}<"))
    };
    let thousand = "office:value=\"1000\"><text:p>1000<";
    let same = [
        sheet(xlsx, "<v>1000</v>", "<f>2*500</f><v>1000</v>"),
        sheet(xlsx, "<c r=\"A4\" t=\"inlineStr\" />", "<c r='A4'><f>1+1</f><v/></c>"),
        merged("A1:G2"),
        formatted("0.0 &quot;Gbit/s&quot;", "1"),
        formatted("0\\ \\G", "1"),
        formatted("0,&quot; Gbit/s&quot;", "1000"),
        formatted("#,##0 &quot;each&quot;", "1000"),
        content(thousand, "office:value='1'><text:p>1,0 Gbit/s<"),
        content(thousand, "office:value='1000'><text:p>1 G<"),
    ];
    for (index, workbook) in same.into_iter().enumerate() {
        assert_eq!(pathlets(workbook), pathlets(CLEAN), "{index}");
    }

    let cell = "line 4, column \"bandwidth_mbps\":";
    let uncalculated = "table:formula='of:=2*500'/><table:table-cell><text:p>1000<";
    for (workbook, place, cause) in [
        (sheet(xlsx, "<v>1000</v>", "<f>2*500</f><v/>"), cell, "the formula has no result"),
        (sheet(xlsx, "<v>1000</v>", "<f>2*500</f><v>0</v>"), cell, "the formula has no result"),
        (merged("F4:F5"), cell, "is merged"),
        (formatted("0 &quot;MB/s&quot;", "1000"), cell, "bandwidth in bits"),
        (content(thousand, &format!("table:number-rows-spanned='2' {thousand}")), cell, "merged"),
        (content(thousand, uncalculated), "row 4", "has no result"),
    ] {
        let error = pathlets(workbook).unwrap_err();
        assert!(error.contains(place) && error.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_column_that_may_be_misnamed_is_named() {
    assert_eq!(pathlets(CLEAN.replace("bandwidth_mbps", "Bandwidth [Mbit/s]")), pathlets(CLEAN));
    for (name, other) in [
        ("bandwidth_mbps", "Bandwidth (MBps)"),
        ("bandwidth_mbps", "Bandwidth (Gbps)"),
        ("latency_ms", "Latency (µs)"),
    ] {
        let error = pathlets(CLEAN.replace(name, other)).unwrap_err();
        assert!(error.contains(&format!("if \"{other}\" is meant as {name}")), "{error}");
    }

    let open = |file: String| {
        let mut warnings = Vec::new();
        let mut warn = |warning| warnings.push(warning);
        let table =
            Table::from_bytes("p".as_ref(), file.into(), PATHLETS, 1000, &mut warn).unwrap();
        (table.with_no_misnamed_column().is_ok(), warnings)
    };
    let with = |columns: &str| open(HEADER.replace('\n', &format!(",{columns}\n")));
    for misnamed in ["price_per_mpbs", "Price (EUR)", "risk_group"] {
        assert!(!with(misnamed).0, "{misnamed}");
    }
    assert_eq!(
        with("capacity_mbps"),
        (true, vec!["p: the column \"capacity_mbps\" is ignored".into()])
    );
    let (_, warnings) = open(CLEAN.replace("p2", "#p2"));
    assert_eq!(warnings, ["p line 3: a row that starts with # is read like any other"]);
}
