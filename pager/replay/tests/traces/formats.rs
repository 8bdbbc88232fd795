//! The text formats, as people save them and as they get damaged.

use std::io::{self, Read};

use super::*;

pub const ARC: &str = "7 2 0 0\n3 1 0 1\n7 1 0 2\n";
pub const MSR: &str = "128166372003061629,hm,1,Read,28672,8192,41286\n\
                       128166372016382155,hm,1,Write,16383,2,1953\n\
                       128166372026382245,web,1,Read,0,512,1864\n";
const MSR_HEADER: &str = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n";

fn events(bytes: impl AsRef<[u8]>) -> Vec<Event> {
    let (events, cut_off) = read(bytes).unwrap();
    assert_eq!(cut_off, None);
    events
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    read(bytes).unwrap_err().to_string()
}

pub fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn an_arc_line_is_a_run_of_reads() {
    assert_eq!(events(ARC), reads([7, 8, 3, 7]));
}

#[test]
fn an_msr_request_touches_every_page_that_it_overlaps_on_its_own_volume() {
    let mut expected = reads([7, 8]);
    expected.extend([3, 4].map(|page| touch(page, Access::Write)));
    expected.push(Event::Touch {
        space: 1,
        page: 0,
        access: Access::Read,
        think: 10_000,
    });
    assert_eq!(events(MSR), expected);
    assert_eq!(
        events("1,hm,0,Read,5000,0,1\n1,hm,0,Read,0,1,1"),
        reads([0])
    );
}

#[test]
fn every_way_of_saving_reads_alike() {
    for (clean, header) in [
        (ARC, "first_block count ignored request_number\n"),
        (MSR, MSR_HEADER),
    ] {
        let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        let separated = |by: &str| clean.replace([' ', ','], by);
        let texts = [
            marked.clone(),
            clean.replace('\n', "\r"),
            clean.replace('\n', " \n\n \t\n"),
            clean.trim_end().to_owned(),
            clean.to_uppercase(),
            format!("# größe 1 2 3\nTrace of 2007\n{header}{clean}"),
            format!("sep=;\n{}", separated(";")),
            separated("\t"),
            separated("  "),
            separated(", ").replace('\n', ",,\n,,,\n"),
            format!("\"{}", separated("\",\"").replace('\n', "\"\n\""))
                .trim_end_matches('"')
                .to_owned(),
        ];
        let encoded = [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(clean, u16::to_le_bytes),
            gzip(clean.as_bytes()),
            zstd(&utf16(&marked, u16::to_le_bytes)),
            [gzip(&clean.as_bytes()[..5]), gzip(&clean.as_bytes()[5..])].concat(),
            [zstd(&clean.as_bytes()[..5]), zstd(&clean.as_bytes()[5..])].concat(),
        ];
        for bytes in texts.map(String::into_bytes).into_iter().chain(encoded) {
            assert_eq!(events(&bytes), events(clean), "{}", bytes.escape_ascii());
        }
    }
}

#[test]
fn a_header_may_reorder_the_columns() {
    let text =
        "size,offset,type,disk number,hostname,timestamp,response_time\n8192,4096,read,0,a,1,1\n";
    assert_eq!(events(text), reads([1, 2]));
}

#[test]
fn a_header_may_add_columns() {
    let text = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime,Note\n\
                1,a,0,Read,0,1,1,late\n1,a,0,Read,4096,1,1,\n";
    assert_eq!(events(text), reads([0, 1]));
}

#[test]
fn an_odd_first_request_is_no_title_and_no_comment() {
    for start in ["#N/A,a", "#REF!,a", "1.0,a", "1,a\tb", "1,a&amp;b"] {
        assert_eq!(
            events(format!("{start},0,Read,4096,1,1\n")),
            reads([1]),
            "{start}"
        );
    }
    assert!(refusal(format!("x 1 0 0\n{ARC}")).starts_with("line 1: the first block"));
}

#[test]
fn a_pipe_may_give_one_byte_at_a_time() {
    struct Trickle(Cursor<Vec<u8>>);
    impl Read for Trickle {
        fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(1).read(into)
        }
    }
    let text = utf16(&ARC.replace('\n', "\r\n").repeat(40), u16::to_be_bytes);
    for bytes in [gzip(&text), text] {
        let mut batch = Vec::new();
        let mut trace = Trace::open(Trickle(Cursor::new(bytes))).unwrap();
        trace.read(&mut batch).unwrap();
        assert_eq!(batch, events(ARC.repeat(40)));
    }
}

#[test]
fn a_bad_line_is_named_by_its_number() {
    for (first, line, cause) in [
        (ARC, "x 1 0 3", "the first block 'x' is not a whole number"),
        (ARC, "5 -1 0 3", "the count '-1' is not"),
        (ARC, "5 1", "it has 2 fields, not 4"),
        (ARC, "5 1 0 3 9", "it has 5 fields, not 4"),
        (
            ARC,
            "5 999999999999 0 3",
            "the count 999999999999 is absurd",
        ),
        (ARC, "99999999999999999999 1 0 3", "is absurd"),
        (ARC, "18446744073709551615 1 0 3", "beyond any disk"),
        (ARC, "\x1b[2J 1 0 3", r"'\x1b[2J'"),
        (MSR, "1,hm,1,Trim,0,512,1", "the type 'Trim' is neither"),
        (MSR, "1,hm,1,Read,,512,1", "the offset '' is not"),
        (
            MSR,
            "1,hm,1,Read,3.2E+09,512,1",
            "the offset '3.2E+09' is not",
        ),
        (
            MSR,
            "1,hm,1,Read,0,4000000000000,1",
            "the size 4000000000000 is absurd",
        ),
        (
            MSR,
            "1,hm,1,Read,18446744073709551615,2,1",
            "beyond any disk",
        ),
    ] {
        let message = refusal(format!("\r\n{first}{line}\n{first}"));
        assert!(
            message.starts_with("line 5: ") && message.contains(cause),
            "{message}"
        );
    }
}

#[test]
fn what_is_no_trace_is_refused_at_once() {
    let endless = |byte| {
        let mut trace = Trace::open(io::repeat(byte)).unwrap();
        trace.read(&mut Vec::new()).unwrap_err().to_string()
    };
    assert_eq!(endless(0), "line 1: it is longer than 4096 bytes");
    assert_eq!(endless(b'7'), "line 1: it is longer than 4096 bytes");
    assert!(refusal("Dear reader,\n".repeat(100)).starts_with("line 1: this is no trace"));
    assert!(refusal(b"\xfd7zXZ\0\0").contains("packed with xz"));
    for nothing in ["", "\n\n", MSR_HEADER] {
        assert_eq!(refusal(nothing), "it holds no references");
    }
}

#[test]
fn a_trace_that_is_cut_off_gives_all_its_whole_lines() {
    for (text, whole) in [(ARC, 3), (MSR, 4)] {
        let (events, cut_off) = read(&text[..text.len() - 6]).unwrap();
        assert_eq!((events.len(), cut_off.as_deref()), (whole, Some("line 3")));
    }
    let text: String = (0..100_000)
        .map(|page| format!("{page} 1 0 {page}\n"))
        .collect();
    for packed in [gzip(text.as_bytes()), zstd(text.as_bytes())] {
        let (events, cut_off) = read(&packed[..packed.len() / 2]).unwrap();
        assert!(events.len() > 10_000, "{}", events.len());
        assert_eq!(events, reads(0..events.len() as u64));
        assert_eq!(cut_off, Some(format!("line {}", events.len() + 1)));
    }
}

#[test]
fn a_whole_number_may_have_a_fraction_of_zeros() {
    let line = |offset: &str| format!("1.28E+17;hm;1.0;Read;{offset};512.00;41286\n");
    for offset in ["4096.0", "4096.", "4096,00", "4096.000"] {
        assert_eq!(events(line(offset)), reads([1]), "{offset}");
    }
    for offset in ["4096.5", "4.000", "4,096", "4.096E+3", ".0", "1.000.000"] {
        assert!(refusal(line(offset)).contains(offset), "{offset}");
    }
    assert_eq!(events("7.0 2.0 0.0 0.0\n"), reads([7, 8]));
}
