//! Spreadsheets, with the parts that ECMA-376 and OpenDocument require.

use std::io::Cursor;

use super::*;

const PROMPT: &str = "caf\u{e9}, \"now\"\nor; never";

fn zipped(files: &[(&str, &str)]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in files {
        zip.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(text.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn text(place: &str, text: &str) -> String {
    format!(r#"<c r="{place}" t="inlineStr"><is><t>{text}</t></is></c>"#)
}

/// `CLEAN` from cell B3 on, below a title. `day` is 29 January 2026 in the workbook's count.
fn sheet(day: f64) -> String {
    let time =
        |place, seconds| format!(r#"<c r="{place}" s="1"><v>{}</v></c>"#, day + seconds / 86_400.0);
    let rows = [
        (1, text("A1", "Requests")),
        (3, text("B3", "When") + &text("C3", "Outcome") + &text("D3", "Prompt")),
        (4, time("B4", 50_625.0) + &text("C4", "refused") + &text("D4", PROMPT)),
        (6, time("B6", 50_640.0) + &text("D6", "hello")),
    ];
    rows.map(|(number, cells)| format!(r#"<row r="{number}">{cells}</row>"#)).concat()
}

fn xlsx(is_from_1904: bool, sheets: [&str; 2]) -> Vec<u8> {
    let kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let link = |id: u8, kind: &str, target: &str| {
        format!(r#"<Relationship Id="r{id}" Type="{kinds}/{kind}" Target="{target}"/>"#)
    };
    let links = |all: String| format!("<Relationships>{all}</Relationships>");
    let book = format!(
        r#"<workbook xmlns:r="{kinds}"><workbookPr date1904="{is_from_1904}"/><sheets><sheet name="One" sheetId="1" r:id="r1"/><sheet name="Two" sheetId="2" r:id="r2"/></sheets></workbook>"#
    );
    let [one, two] =
        sheets.map(|rows| format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"));
    zipped(&[
        ("_rels/.rels", &links(link(1, "officeDocument", "xl/workbook.xml"))),
        ("xl/workbook.xml", &book),
        (
            "xl/_rels/workbook.xml.rels",
            &links(
                link(1, "worksheet", "worksheets/1.xml")
                    + &link(2, "worksheet", "worksheets/2.xml"),
            ),
        ),
        (
            "xl/styles.xml",
            r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs></styleSheet>"#,
        ),
        ("xl/worksheets/1.xml", &one),
        ("xl/worksheets/2.xml", &two),
    ])
}

#[test]
fn an_excel_sheet_gives_the_events_of_its_csv_file() {
    let (rows, notes) =
        (sheet(46_051.0), format!(r#"<row r="1048576">{}</row>"#, text("XFD1048576", "note")));
    assert_eq!(read(xlsx(false, [&notes, &rows])), read(CLEAN));
    assert_eq!(read(xlsx(true, [&sheet(44_589.0), ""])), read(CLEAN));

    let two_months = xlsx(false, [&sheet(46_020.0), &rows]);
    assert_refused(read(&two_months), &["\"One\" or sheet \"Two\"", "--sheet"]);
    let choosing = |name: &str| {
        let mut layout = Layout::default();
        layout.sheet = Some(name.into());
        read_with(&two_months, &layout, mapping(&[]))
    };
    assert_eq!([choosing("two"), choosing("2")], [read(CLEAN), read(CLEAN)]);
    assert_refused(choosing("Three"), &["no sheet", "\"One\", \"Two\""]);

    let broken = rows.replace(&text("D6", "hello"), r#"<c r="D6" t="e"><v>#NAME?</v></c>"#);
    assert_refused(read(xlsx(false, [&broken, ""])), &["row 6 Prompt", "formula"]);
    assert_refused(read(&two_months[..300]), &["no spreadsheet"]);
}

#[test]
fn an_opendocument_sheet_does_too() {
    let text = |text: &str| {
        let lines = text.replace('\n', "</text:p><text:p>");
        format!(
            r#"<table:table-cell office:value-type="string"><text:p>{lines}</text:p></table:table-cell>"#
        )
    };
    let time = |time| {
        format!(
            r#"<table:table-cell office:value-type="date" office:date-value="2026-01-29T{time}"/>"#
        )
    };
    let rows = [
        text("When") + &text("Outcome") + &text("Prompt"),
        time("14:03:45") + &text("refused") + &text(PROMPT),
        time("14:04:00") + "<table:table-cell/>" + &text("hello"),
    ];
    let rows = rows.map(|cells| format!("<table:table-row>{cells}</table:table-row>")).concat();
    let file = zipped(&[
        ("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", "<manifest:manifest/>"),
        (
            "content.xml",
            &format!(
                r#"<office:document-content><table:table table:name="One">{rows}</table:table></office:document-content>"#
            ),
        ),
    ]);
    assert_eq!(read(file), read(CLEAN));
}
