//! Recognises mappings that the kernel may have joined, or kept apart, only since they are paged.

use std::fs;
use std::ops::Range;

/// The flags that a userfaultfd, or the shim's mark for a stack, puts on a mapping.
const PAGER_FLAGS: [&str; 3] = ["um", "uw", "rr"];

/// The flags of each mapping, if mappings without a file cover the range.
fn flags_over(range: &Range<usize>) -> Vec<Vec<String>> {
    let smaps = fs::read_to_string("/proc/self/smaps").expect("/proc is mounted");
    let (mut reached, mut all, mut is_next) = (range.start, Vec::new(), false);
    for line in smaps.lines() {
        let words: Vec<_> = line.split_ascii_whitespace().collect();
        if let Some((start, end)) = words[0].split_once('-') {
            let [start, end] = [start, end].map(|it| usize::from_str_radix(it, 16).unwrap_or(0));
            is_next = reached < range.end && (start..end).contains(&reached) && words[4] == "0";
            reached = if is_next { end } else { reached };
        } else if is_next && words[0] == "VmFlags:" {
            all.push(words.into_iter().map(str::to_owned).collect());
        }
    }
    all.truncate(if reached < range.end { 0 } else { usize::MAX });
    all
}

/// Whether several mappings cover the range that differ in no flag of the program's.
pub fn spans_like_mappings(range: &Range<usize>) -> bool {
    let mut all = flags_over(range);
    for flags in &mut all {
        flags.retain(|flag| !PAGER_FLAGS.contains(&flag.as_str()));
    }
    all.len() > 1 && all.iter().all(|flags| *flags == all[0])
}

/// A stack has `MADV_RANDOM` already, so that advice for a part does not split it.
pub fn is_in_stack(range: &Range<usize>) -> bool {
    let is_marked = |flags: &[String]| {
        ["rr", "nh"]
            .iter()
            .all(|&it| flags.iter().any(|flag| flag == it))
    };
    matches!(&flags_over(range)[..], [flags] if is_marked(flags))
}
