//! The two text formats, which list requests for the blocks of a disk.
//!
//! ```text
//! ARC:            first_block count ignored request_number
//! MSR Cambridge:  Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime
//! ```

use std::collections::HashMap;
use std::ops::Range;

use hybridswap_core::{Nanos, PAGE_SIZE};

use super::lines::Lines;
use super::{ReadError, Source};
use crate::event::END_OF_PAGES;
use crate::{Access, Event};

/// These formats say nothing of a program's own work, so each page gets this much.
const THINK: Nanos = 10_000;
/// 1 GiB.
const MAX_REQUEST_PAGES: u64 = 1 << 18;
const MAX_VOLUMES: usize = 1024;
/// Lines of a title and a header that may come before the first request.
const MAX_HEADINGS: usize = 8;
const MAX_FIELDS: usize = 16;

const ARC_FIELDS: [&str; 4] = ["first_block", "count", "ignored", "request_number"];
const MSR_FIELDS: [&str; 7] = [
    "Timestamp",
    "Hostname",
    "DiskNumber",
    "Type",
    "Offset",
    "Size",
    "ResponseTime",
];

pub(super) struct Blocks {
    lines: Lines,
    parser: Parser,
    /// The line in which the trace was cut off.
    pub cut_off: Option<u64>,
}

impl Blocks {
    pub fn open(source: Source) -> Result<Self, ReadError> {
        Ok(Self {
            lines: Lines::open(source)?,
            parser: Parser::default(),
            cut_off: None,
        })
    }

    /// Reads one line, and says whether there was one.
    pub fn read(&mut self, events: &mut Vec<Event>) -> Result<bool, ReadError> {
        let Some(line) = self.lines.next()? else {
            if self.lines.is_cut_off() {
                self.cut_off.get_or_insert(self.lines.number + 1);
            }
            return self.parser.finish().map(|()| false);
        };
        let number = line.number;
        if line.is_torn {
            self.cut_off = Some(number);
            return Ok(true);
        }
        match self.parser.parse(number, line.text) {
            Ok(None) => {}
            Ok(Some(request)) => events.extend(request.pages.map(|page| Event::Touch {
                space: request.volume,
                page,
                access: request.access,
                think: THINK,
            })),
            Err(Flaw::TooShort(_)) if !line.has_end && self.parser.has_requests => {
                self.cut_off = Some(number);
            }
            Err(Flaw::TooShort(problem) | Flaw::Other(problem)) => {
                return Err(ReadError::Line { number, problem });
            }
            Err(Flaw::NoTrace) => return self.parser.finish().map(|()| false),
        }
        Ok(true)
    }
}

struct Request {
    volume: usize,
    pages: Range<u64>,
    access: Access,
}

enum Flaw {
    TooShort(String),
    Other(String),
    NoTrace,
}

/// A format, and the column of each of its fields.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Layout {
    Arc([usize; 4]),
    Msr([usize; 7]),
}

#[derive(Default)]
struct Parser {
    layout: Option<Layout>,
    /// A header may name more columns than the format has.
    header_fields: usize,
    has_requests: bool,
    /// The numbers of the lines before the first request that are neither blank nor comments.
    headings: Vec<u64>,
    volumes: HashMap<(Vec<u8>, u64), usize>,
}

impl Parser {
    fn parse(&mut self, number: u64, line: &[u8]) -> Result<Option<Request>, Flaw> {
        // Files that were joined have a byte-order mark each, and DOS ends one with a control-Z.
        let line = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line);
        let line = line.strip_suffix(b"\x1a").unwrap_or(line);
        let mut fields = [&b""[..]; MAX_FIELDS];
        let fields = split(line, &mut fields);
        if fields.first().is_none_or(|first| is_comment(first)) {
            return Ok(None);
        }
        if !fields.iter().any(|field| is_number(field)) {
            let arc = || columns(fields, ARC_FIELDS).map(Layout::Arc);
            if let Some(named) = columns(fields, MSR_FIELDS).map(Layout::Msr).or_else(arc) {
                (self.layout, self.header_fields) = (Some(named), fields.len());
                return Ok(None);
            }
        }
        if !self.has_requests && is_heading(fields) {
            self.headings.push(number);
            return match self.headings.len() > MAX_HEADINGS {
                true => Err(Flaw::NoTrace),
                false => Ok(None),
            };
        }
        let layout = *self.layout.get_or_insert(match fields.len() {
            ..=5 => Layout::Arc([0, 1, 2, 3]),
            _ => Layout::Msr([0, 1, 2, 3, 4, 5, 6]),
        });
        let request = match layout {
            Layout::Arc(columns) => {
                arc_request(pick(fields, columns, ARC_FIELDS, self.header_fields)?)
            }
            Layout::Msr(columns) => {
                self.msr_request(pick(fields, columns, MSR_FIELDS, self.header_fields)?)
            }
        };
        self.has_requests = true;
        request.map(Some).map_err(Flaw::Other)
    }

    fn msr_request(&mut self, fields: [&[u8]; 7]) -> Result<Request, String> {
        let [_, host, disk, kind, offset, size, _] = fields;
        let access = access(kind)
            .ok_or_else(|| format!("the type {} is neither Read nor Write", quote(kind)))?;
        let (offset, size) = (number(offset, "offset")?, number(size, "size")?);
        let page = PAGE_SIZE as u64;
        if size > MAX_REQUEST_PAGES * page {
            return Err(format!("the size {size} is absurd: the limit is 1 GiB"));
        }
        let end = offset.checked_add(size);
        let end = end.ok_or_else(|| format!("the offset {offset} is beyond any disk"))?;
        let known = self.volumes.len();
        let name = (host.to_ascii_lowercase(), number(disk, "disk number")?);
        let volume = *self.volumes.entry(name).or_insert(known);
        if volume >= MAX_VOLUMES {
            return Err(format!("a trace may have {MAX_VOLUMES} volumes at most"));
        }
        Ok(Request {
            volume,
            pages: offset / page..if size == 0 { 0 } else { end.div_ceil(page) },
            access,
        })
    }

    fn finish(&self) -> Result<(), ReadError> {
        match self.headings.first() {
            _ if self.has_requests => Ok(()),
            None => Err(ReadError::Empty),
            Some(&number) => Err(ReadError::Line {
                number,
                problem: "this is no trace\n  \
                    give a file from --record, or one in the ARC or the MSR Cambridge format"
                    .to_owned(),
            }),
        }
    }
}

fn arc_request([first, count, _, request]: [&[u8]; 4]) -> Result<Request, String> {
    let (first, count) = (number(first, "first block")?, number(count, "count")?);
    number(request, "request number")?;
    if count > MAX_REQUEST_PAGES {
        return Err(format!(
            "the count {count} is absurd: the limit is {MAX_REQUEST_PAGES} blocks"
        ));
    }
    if first > END_OF_PAGES - count {
        return Err(format!("the block {first} is beyond any disk"));
    }
    Ok(Request {
        volume: 0,
        pages: first..first + count,
        access: Access::Read,
    })
}

/// Splits at the line's commonest separator, and leaves out empty fields at either end.
fn split<'a, 'b>(line: &'a [u8], fields: &'b mut [&'a [u8]; MAX_FIELDS]) -> &'b [&'a [u8]] {
    let count = |mark: &u8| line.iter().filter(|&byte| byte == mark).count();
    let marks = b",\t|;".iter().filter(|mark| line.contains(mark));
    let separator = marks.max_by_key(|mark| count(mark));
    let parts = line.split(|byte| byte == separator.unwrap_or(&b' '));
    let mut count = 0;
    for mut part in parts.map(<[u8]>::trim_ascii) {
        if let [b'"', inner @ .., b'"'] = part {
            part = inner.trim_ascii();
        }
        let counts = !part.is_empty() || (count > 0 && separator.is_some());
        if counts && count < MAX_FIELDS {
            fields[count] = part;
            count += 1;
        }
    }
    let last = fields[..count].iter().rposition(|field| !field.is_empty());
    &fields[..last.map_or(0, |last| last + 1)]
}

fn is_number(field: &[u8]) -> bool {
    digits(field).is_some()
}

/// Spreadsheets and data frames write `4096` as `4096.0` or `4096,00`. But `4.000` may be 4000.
fn digits(field: &[u8]) -> Option<&[u8]> {
    let end = field.iter().position(|byte| !byte.is_ascii_digit());
    let (whole, rest) = field.split_at(end.unwrap_or(field.len()));
    let is_whole = match rest {
        [] => true,
        [b'.' | b',', _, _, _] if whole.len() <= 3 && whole != b"0" => false,
        [b'.' | b',', fraction @ ..] => fraction.iter().all(|&byte| byte == b'0'),
        _ => false,
    };
    (is_whole && !whole.is_empty()).then_some(whole)
}

/// A spreadsheet's errors, such as `#N/A` and `#REF!`, start like a comment.
fn is_comment(first: &[u8]) -> bool {
    let is_error = matches!(
        first,
        b"#N/A" | [b'#', b'A'..=b'Z', b'A'..=b'Z', .., b'!' | b'?']
    );
    first.starts_with(b"#") && !is_error
}

/// A title may have a number or two in it. A damaged request must not pass for one.
fn is_heading(fields: &[&[u8]]) -> bool {
    let numbers = fields.iter().filter(|field| is_number(field)).count();
    numbers < 3 && !fields[0].first().is_some_and(u8::is_ascii_digit)
}

/// Where a header has each of the names, whatever their case and their spaces.
fn columns<const N: usize>(header: &[&[u8]], names: [&str; N]) -> Option<[usize; N]> {
    let letters = |name: &[u8]| -> Vec<u8> {
        let letters = name.iter().filter(|byte| byte.is_ascii_alphabetic());
        letters.map(u8::to_ascii_lowercase).collect()
    };
    let place = |name: &str| {
        let mut fields = header.iter();
        fields.position(|field| letters(field) == letters(name.as_bytes()))
    };
    let places: Option<Vec<_>> = names.into_iter().map(place).collect();
    places?.try_into().ok()
}

fn pick<'a, const N: usize>(
    fields: &[&'a [u8]],
    columns: [usize; N],
    names: [&str; N],
    header_fields: usize,
) -> Result<[&'a [u8]; N], Flaw> {
    let needed = columns.iter().max().map_or(0, |last| last + 1);
    if (needed..=needed.max(header_fields)).contains(&fields.len()) {
        return Ok(columns.map(|column| fields[column]));
    }
    let problem = format!(
        "it has {} fields, not {needed}\n  a line is: {}",
        fields.len(),
        names.join(" ")
    );
    Err(match fields.len() < needed {
        true => Flaw::TooShort(problem),
        false => Flaw::Other(problem),
    })
}

fn access(field: &[u8]) -> Option<Access> {
    let is =
        |name: &[u8]| field.eq_ignore_ascii_case(name) || field.eq_ignore_ascii_case(&name[..1]);
    let kinds = [(&b"read"[..], Access::Read), (b"write", Access::Write)];
    kinds
        .into_iter()
        .find(|(name, _)| is(name))
        .map(|(_, kind)| kind)
}

fn number(field: &[u8], name: &str) -> Result<u64, String> {
    let Some(digits) = digits(field) else {
        return Err(format!(
            "the {name} {} is not a whole number\n  write it in plain digits, without separators or an exponent",
            quote(field)
        ));
    };
    let digit = |value: u64, byte: &u8| value.checked_mul(10)?.checked_add(u64::from(byte - b'0'));
    let value = digits.iter().try_fold(0, digit);
    value.ok_or_else(|| format!("the {name} {} is absurd", quote(field)))
}

fn quote(field: &[u8]) -> String {
    const SHOWN: usize = 40;
    let more = if field.len() > SHOWN { "..." } else { "" };
    format!("'{}{more}'", field[..field.len().min(SHOWN)].escape_ascii())
}
