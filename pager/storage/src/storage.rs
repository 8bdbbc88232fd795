//! A pool's set of devices.

use std::path::{Path, PathBuf};
use std::time::Duration;

use hybridswap_core::device::{DeviceSpec, Speed, Tier};
use hybridswap_core::model::Profile;
use hybridswap_core::stats::Traffic;
use hybridswap_protocol::text::shown;

use crate::device::Device;
use crate::open::{self, Place, claim};
use crate::probe::{PROBE_PAGES, Probe};
use crate::{Error, Options};

const MAX_DEVICES: usize = 15;

/// With one device there is nothing to choose between, so a rough measurement will do.
const SOLE_PROBE_PAGES: u32 = 32;

/// A pool's open devices, numbered from 0: the SSDs, then the disks. Dropping it erases them.
#[derive(Debug)]
pub struct Storage {
    pub(crate) members: Vec<Member>,
    options: Options,
}

#[derive(Debug)]
pub(crate) struct Member {
    pub device: Device,
    path: PathBuf,
    pub name: String,
    pub tier: Tier,
    pub encrypted: bool,
    speed: Speed,
    probe_traffic: Traffic,
    /// No slot from this one on has been written.
    pub written: u32,
    /// It has stopped answering, so erasing it would hang.
    pub silent: bool,
}

impl Storage {
    /// Opens the devices. Nothing is written to any of them unless all are acceptable.
    pub fn open(options: &Options) -> Result<Self, Error> {
        let mut checked = Vec::new();
        for (tier, place) in places(options)? {
            let device = open::open(&place)?;
            let mut probe = Probe::new(&device).map_err(Error::at(&place.path))?;
            let contents = claim::inspect(&mut probe).map_err(Error::at(&place.path))?;
            if contents == claim::Contents::Foreign && !options.force {
                return Err(Error::HoldsData(place.path));
            }
            checked.push((tier, place.path, probe.traffic, contents, device));
        }

        let pages = if checked.len() > 1 {
            PROBE_PAGES
        } else {
            SOLE_PROBE_PAGES
        };
        let mut storage = Self {
            members: Vec::new(),
            options: options.clone(),
        };
        for (tier, path, traffic, contents, device) in checked {
            let mut probe = Probe::new(&device).map_err(Error::at(&path))?;
            probe.traffic = traffic;
            claim::take(&mut probe, contents).map_err(Error::at(&path))?;
            let (speed, written) = match options.emulate {
                Some(profile) => (profile.speed(tier), 0),
                None => (probe.measure(pages).map_err(Error::at(&path))?, pages),
            };
            let exposed = device.is_exposed().map_err(Error::at(&path))?;
            if exposed && !options.encrypt {
                tracing::info!("other users can read {}; encrypting it", shown(&path));
            }
            storage.members.push(Member {
                encrypted: options.encrypt || exposed,
                name: shown(&path),
                path,
                tier,
                speed,
                probe_traffic: probe.traffic,
                written: written.min(device.slots),
                silent: false,
                device,
            });
        }
        Ok(storage)
    }

    /// What the core needs to know of each device.
    pub fn specs(&self) -> Vec<DeviceSpec> {
        let spec = |member: &Member| DeviceSpec {
            tier: member.tier,
            capacity_pages: member.device.slots.into(),
            speed: member.speed,
        };
        self.members.iter().map(spec).collect()
    }

    pub fn path(&self, device: usize) -> &Path {
        &self.members[device].path
    }

    /// The devices that would be larger but for `ulimit -f`.
    pub fn capped_devices(&self) -> impl Iterator<Item = usize> {
        (0..self.members.len()).filter(|&device| self.members[device].device.is_capped)
    }

    /// The device's path, for messages.
    pub fn name(&self, device: usize) -> &str {
        &self.members[device].name
    }

    /// Where a slot is on its device, in bytes, for messages.
    pub fn offset(&self, device: usize, slot: u32) -> u64 {
        self.members[device].device.offset(slot)
    }

    /// The most bytes that the device could hold now, if it shares a file system with others.
    pub fn room(&self, device: usize) -> Option<u64> {
        self.members[device].device.room()
    }

    /// The I/O that opening the device took: checking it, marking it and measuring it.
    pub fn probe_traffic(&self, device: usize) -> Traffic {
        self.members[device].probe_traffic
    }

    pub fn profile(&self) -> Option<Profile> {
        self.options.emulate
    }

    pub fn has_disk(&self) -> bool {
        self.members.iter().any(|member| member.tier == Tier::Disk)
    }

    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    pub(crate) fn outage_limit(&self, device: usize) -> Option<Duration> {
        let remote = self.members[device].device.remote;
        remote.then_some(self.options.outage_limit)
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        for member in self.members.iter().filter(|member| !member.silent) {
            if let Err(error) = member.device.erase(member.written) {
                tracing::debug!("cannot erase {}: {error}", member.name);
            }
        }
    }
}

/// The places that the options name or imply, in the order of their device numbers.
fn places(options: &Options) -> Result<Vec<(Tier, Place)>, Error> {
    let implied_disk = options.emulate.is_some() && options.disk.is_empty();
    let count = options.ssd.len().max(1) + options.disk.len() + usize::from(implied_disk);
    if count > MAX_DEVICES {
        let most = MAX_DEVICES;
        return Err(Error::TooMany { count, most });
    }
    let mut places: Vec<(Tier, Place)> = Vec::new();
    if options.ssd.is_empty() {
        places.push((Tier::Ssd, Place::temporary()?));
    }
    for (tier, paths) in [(Tier::Ssd, &options.ssd), (Tier::Disk, &options.disk)] {
        for path in paths {
            let place = Place::find(path)?;
            if places.iter().any(|(_, other)| other.collides_with(&place)) {
                return Err(Error::Twice(place.path));
            }
            places.push((tier, place));
        }
    }
    if implied_disk {
        let beside = places[0].1.beside().map_or_else(Place::temporary, Ok)?;
        places.push((Tier::Disk, beside));
    }
    Ok(places)
}
