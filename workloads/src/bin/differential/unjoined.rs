//! Recognises neighbouring mappings that the kernel might have joined if neither were paged.

use std::fs;
use std::ops::Range;

/// The flags that a userfaultfd, or the shim's mark for a stack, puts on a mapping.
const PAGER_FLAGS: [&str; 3] = ["um", "uw", "rr"];

/// Whether several mappings cover the range that have no file and differ in no other flag.
pub fn spans_like_mappings(range: Range<usize>) -> bool {
    let smaps = fs::read_to_string("/proc/self/smaps").expect("/proc is mounted");
    let (mut reached, mut kinds, mut is_next) = (range.start, Vec::new(), false);
    for line in smaps.lines() {
        let words: Vec<_> = line.split_ascii_whitespace().collect();
        if let Some((start, end)) = words[0].split_once('-') {
            let [start, end] = [start, end].map(|it| usize::from_str_radix(it, 16).unwrap_or(0));
            is_next = reached < range.end && (start..end).contains(&reached) && words[4] == "0";
            reached = if is_next { end } else { reached };
        } else if is_next && words[0] == "VmFlags:" {
            let flags = words.into_iter().filter(|flag| !PAGER_FLAGS.contains(flag));
            kinds.push(flags.collect::<Vec<_>>());
        }
    }
    reached >= range.end && kinds.len() > 1 && kinds.iter().all(|kind| *kind == kinds[0])
}
