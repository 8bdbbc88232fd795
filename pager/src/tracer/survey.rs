//! What a tracer looks for among a running process's mappings.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use elf::ElfStream;
use elf::endian::AnyEndian;
use hybridswap_linux::ptrace::Memory;
use hybridswap_shim::executable::Kind;
use procfs::process::{MMPermissions, MMapPath, MemoryMap, Process};

use super::image::TEMPLATE;
use crate::launch::{kind_of, shim};

/// Through these the kernel comes to write to memory without waiting for a pager. Only a shim that
/// is preloaded or that sees every call learns where.
const UNSEEN_BY_HOOKS: [&str; 5] = [
    "pthread_attr_setstack",
    "pthread_mutexattr_setprotocol",
    "pthread_mutexattr_setrobust",
    "pthread_mutexattr_setrobust_np",
    "clone",
];

pub struct Survey {
    process: u32,
    maps: Vec<MemoryMap>,
}

impl Survey {
    pub fn of(process: u32) -> io::Result<Self> {
        let maps = Process::new(process.cast_signed()).and_then(|process| process.maps());
        let maps = maps.map_err(io::Error::other)?.0;
        Ok(Self { process, maps })
    }

    fn start_of(&self, is_wanted: impl Fn(&MemoryMap) -> bool) -> Option<usize> {
        let map = self.maps.iter().find(|map| is_wanted(map))?;
        map.address.0.try_into().ok()
    }

    pub fn vdso(&self) -> Option<usize> {
        self.start_of(|map| map.pathname == MMapPath::Vdso)
    }

    /// The address of the code that takes up a transfer, in a shim that came in either way.
    pub fn finish_transfer(&self, memory: &Memory) -> Option<usize> {
        const COMPARED_BYTES: usize = 64;
        let offset = TEMPLATE.finish_transfer;
        let is_preloaded = |map: &MemoryMap| {
            map.offset == 0 && path_of(map).is_some_and(|path| shim::is_shim(path.as_os_str()))
        };
        let injected = || self.injected_shim(memory);
        let place = self.start_of(is_preloaded).or_else(injected)? + offset;
        let mut found = [0; COMPARED_BYTES];
        memory.read(place, &mut found).ok()?;
        TEMPLATE.code()[offset..]
            .starts_with(&found)
            .then_some(place)
    }

    /// The address of its glibc, if hooks there would see all that matters.
    pub fn hookable_libc(&self) -> Option<usize> {
        let is_libc = |map: &MemoryMap| {
            let name = path_of(map).and_then(Path::file_name).unwrap_or_default();
            name.as_encoded_bytes().starts_with(b"libc.so.6")
        };
        let folder = PathBuf::from(format!("/proc/{}", self.process));
        // The first way needs a privilege, and finds a file that has since been replaced.
        let open = |map: &MemoryMap, path: &Path| {
            let (start, end) = map.address;
            let mapped = folder.join(format!("map_files/{start:x}-{end:x}"));
            let named = folder.join("root").join(path.strip_prefix("/").ok()?);
            let files = [mapped, named].into_iter().filter(|file| file.is_file());
            files.flat_map(File::open).next()
        };
        let is_harmless = |map: &MemoryMap| match path_of(map) {
            Some(path) if map.perms.contains(MMPermissions::EXECUTE) => open(map, path)
                .is_some_and(|file| imports_any(file, &UNSEEN_BY_HOOKS) != Some(true)),
            _ => true,
        };
        let is_plain = kind_of(&folder.join("exe")) == Some(Kind::Ordinary)
            && self.maps.iter().all(is_harmless);
        self.start_of(|map| is_libc(map) && map.offset == 0)
            .filter(|_| is_plain)
    }

    /// The address of the shim that a tracer has put in. It stays when the process is let go.
    pub fn injected_shim(&self, memory: &Memory) -> Option<usize> {
        let code = TEMPLATE.code();
        let is_shim = |map: &MemoryMap| {
            let (start, end) = map.address;
            let mut found = vec![0; code.len()];
            map.pathname == MMapPath::Anonymous
                && map.perms.contains(MMPermissions::EXECUTE)
                && end - start == code.len() as u64
                && usize::try_from(start).is_ok_and(|start| memory.read(start, &mut found).is_ok())
                && found == code
        };
        self.start_of(is_shim)
    }
}

fn path_of(map: &MemoryMap) -> Option<&Path> {
    match &map.pathname {
        MMapPath::Path(path) => Some(path),
        _ => None,
    }
}

fn imports_any(file: File, wanted: &[&str]) -> Option<bool> {
    let mut file = ElfStream::<AnyEndian, _>::open_stream(file).ok()?;
    let (symbols, names) = file.dynamic_symbol_table().ok()??;
    let imports = symbols.iter().filter(elf::symbol::Symbol::is_undefined);
    let mut imports = imports.filter_map(|symbol| names.get(symbol.st_name as usize).ok());
    Some(imports.any(|name| wanted.contains(&name)))
}
