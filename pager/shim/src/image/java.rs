//! Gives a JVM the default heap that `hybridswap run` has chosen.
//!
//! The JVM announces every variable that it takes options from on standard error, where scripts
//! look for its version. So the options go in where `java` and the JDK's tools hand over their
//! arguments to the launcher's library.

use core::ffi::{c_char, c_int};
use core::slice;

use super::glibc;
use super::sys::{self, READ_WRITE};
use super::text::{Strings, Text};
use crate::java::{HEAP_VARIABLE, USER_VARIABLES, sizes_heap};

/// The rest of its arguments are integers and pointers, which pass through as words.
#[rustfmt::skip]
type Launch = unsafe extern "C" fn(
    c_int, Strings, c_int, usize, usize, usize, usize, usize, usize, usize, usize, usize, usize, usize,
) -> c_int;

#[rustfmt::skip]
#[unsafe(export_name = "JLI_Launch")]
unsafe extern "C" fn launch(
    count: c_int, arguments: Strings, tool_count: c_int, tool: usize,
    a: usize, b: usize, c: usize, d: usize, e: usize, f: usize, g: usize, h: usize, i: usize, j: usize,
) -> c_int {
    let Some(real) = glibc::next_after_shim(c"JLI_Launch") else {
        fail!("cannot find the Java launcher's library");
    };
    let options = options(arguments, tool_count > 0);
    let longer = options.as_ref().and_then(|options| insert(arguments, options));
    let (count, arguments) = longer.map_or((count, arguments), |longer| (count + 2, longer));
    // SAFETY: this is the function that the caller meant, and the options outlive the call.
    unsafe {
        let real = core::mem::transmute::<usize, Launch>(real);
        real(count, arguments, tool_count, tool, a, b, c, d, e, f, g, h, i, j)
    }
}

/// `None` if there is no default, or the user has chosen. A tool such as `javac` passes on only
/// the options that start with `-J`.
fn options(arguments: Strings, is_tool: bool) -> Option<[Text<64>; 2]> {
    let environ = weak_address!("environ") as *const Strings;
    // SAFETY: `environ` is glibc's pointer to the environment, which no other thread changes yet.
    let environment = unsafe { *environ.as_ref()? };
    let mut sizes = environment
        .variable(HEAP_VARIABLE)?
        .split(|&byte| byte == b' ');
    let (heap, young) = (sizes.next()?, sizes.next()?);
    let variables = USER_VARIABLES
        .iter()
        .filter_map(|name| environment.variable(name));
    let words = variables.flat_map(|value| value.split(|byte| b" \t\n\"'".contains(byte)));
    let prefix: &[u8] = if is_tool { b"-J" } else { b"" };
    (!arguments.iter().chain(words).any(sizes_heap)).then(|| {
        [
            Text::join(&[prefix, b"-Xmx", heap, b"m"]),
            Text::join(&[prefix, b"-XX:MaxNewSize=", young, b"m"]),
        ]
    })
}

/// A copy of the list, with the options after the program's name.
fn insert(arguments: Strings, options: &[Text<64>]) -> Option<Strings> {
    let length = arguments.iter().count() + options.len() + 1;
    let start = sys::map(0, length * size_of::<usize>(), READ_WRITE).ok()?;
    // SAFETY: the mapping is new, large enough, and never unmapped.
    let list = unsafe { slice::from_raw_parts_mut(start as *mut *const c_char, length) };
    let mut given = arguments.iter().map(|word| word.as_ptr().cast());
    let name = given.next()?;
    let words = [name].into_iter().chain(options.iter().map(Text::as_ptr));
    (list.iter_mut().zip(words.chain(given))).for_each(|(place, word)| *place = word);
    // SAFETY: the last entry is still null.
    Some(unsafe { Strings::at(start) })
}
