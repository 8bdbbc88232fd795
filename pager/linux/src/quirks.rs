//! Ways in which kernels differ that the shim has to know of.

use hybridswap_shim::abi::PAGE;
use memmap2::{Advice, MmapMut};

#[derive(Clone, Copy, Debug)]
pub struct Quirks {
    /// One `mremap` can move several mappings, as it can since Linux 6.17.
    pub remaps_several: bool,
    mishandles_swap_cache: bool,
}

impl Quirks {
    pub fn probe() -> Self {
        let system = nix::sys::utsname::uname();
        let release = system.as_ref().ok().and_then(|it| it.release().to_str());
        Self {
            remaps_several: remaps_several().unwrap_or(false),
            mishandles_swap_cache: mishandles_swap_cache(release.unwrap_or_default()),
        }
    }

    /// Whether moving a page that the kernel has swapped out could corrupt it. Swap can be turned
    /// on at any time.
    pub fn fears_swap_cache(self) -> bool {
        self.mishandles_swap_cache
            && !nix::sys::sysinfo::sysinfo().is_ok_and(|system| system.swap_total() == 0)
    }
}

/// Linux 6.14 has the first fix, commit c50f8e6053b0, and 6.16 one for the races that it left.
/// Nothing shows whether an older kernel was given them.
fn mishandles_swap_cache(release: &str) -> bool {
    let mut numbers = release
        .split(|it: char| !it.is_ascii_digit())
        .map(str::parse::<u32>);
    !matches!((numbers.next(), numbers.next()), (Some(Ok(major)), Some(Ok(minor))) if (major, minor) >= (6, 16))
}

fn remaps_several() -> std::io::Result<bool> {
    const FLAGS: i32 = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
    let mut memory = MmapMut::map_anon(4 * PAGE)?;
    memory.advise_range(Advice::Random, 0, PAGE)?;
    let from = memory.as_mut_ptr();
    // SAFETY: both halves are ours and hold only zeros. A kernel that fails may leave the second
    // unmapped, so the memory is then never unmapped again.
    let result =
        unsafe { libc::mremap(from.cast(), 2 * PAGE, 2 * PAGE, FLAGS, from.add(2 * PAGE)) };
    if result == libc::MAP_FAILED {
        std::mem::forget(memory);
    }
    Ok(result != libc::MAP_FAILED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_kernel_known_to_be_mended_is_trusted_with_swapped_pages() {
        for release in ["6.8.0-51-generic", "6.15.11", "5.19", "", "odd"] {
            assert!(mishandles_swap_cache(release), "{release}");
        }
        for release in ["6.16-rc7", "6.18.2+deb13-amd64", "7.0.1"] {
            assert!(!mishandles_swap_cache(release), "{release}");
        }
    }
}
