//! The four workloads of the HybridSwap paper's section IV, scaled down.
//!
//! Each is several instances of a real program that share one memory. This crate makes their
//! inputs and commands; the caller starts them, and compares each one's standard output with a
//! native run's. Memcached prints nothing, and its client checks every byte instead.
#![forbid(unsafe_code)]

mod memcached;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub use memcached::Served;

const ALGLIB_SOURCE: &str = include_str!("alglib.cpp");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Memcached,
    Image,
    Correlation,
    Inverse,
}

impl Kind {
    pub const ALL: [Self; 4] = [
        Self::Memcached,
        Self::Image,
        Self::Correlation,
        Self::Inverse,
    ];

    /// The paper's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Memcached => "Memcached",
            Self::Image => "Image",
            Self::Correlation => "CC",
            Self::Inverse => "Matrix",
        }
    }

    /// How many instances the paper runs together.
    pub fn instances(self) -> usize {
        match self {
            Self::Memcached => 5,
            Self::Image => 2,
            Self::Correlation => 6,
            Self::Inverse => 7,
        }
    }

    /// What so many instances need in the paper, whose machine has 1,000 MB.
    pub fn demand_megabytes(self, instances: usize) -> u64 {
        let together = match self {
            Self::Memcached => 1950,
            Self::Image => 2400,
            Self::Correlation => 3400,
            Self::Inverse => 7 * 260,
        };
        (together * instances / self.instances()) as u64
    }
}

#[derive(Clone, Debug)]
pub struct Workload {
    kind: Kind,
    quick: bool,
    /// Of the number of sets, the width or the order.
    percent: usize,
    folder: PathBuf,
}

impl Workload {
    /// Makes the inputs in `folder`, unless they are there. `quick` chooses the smallest size.
    pub fn prepare(kind: Kind, quick: bool, folder: &Path) -> io::Result<Self> {
        Self::scaled(kind, quick, 100, folder)
    }

    /// The same, with this percentage of the sets, of the image's width or of the matrices' order.
    pub fn scaled(kind: Kind, quick: bool, percent: usize, folder: &Path) -> io::Result<Self> {
        let workload = Self {
            kind,
            quick,
            percent,
            folder: folder.to_owned(),
        };
        fs::create_dir_all(folder)?;
        match kind {
            Kind::Memcached => {}
            Kind::Image => workload.draw_photograph()?,
            Kind::Correlation | Kind::Inverse => workload.compile_alglib()?,
        }
        Ok(workload)
    }

    /// The command of one instance in the next run.
    pub fn command(&self, instance: usize) -> Command {
        match self.kind {
            Kind::Memcached => memcached::server(&self.folder, instance),
            Kind::Image => {
                let mut convert = Command::new("convert");
                convert
                    .args(["-limit", "thread", "1"])
                    .arg(self.photograph());
                // Without its dates, the PNG is the same in every run.
                convert.args(["-resize", "200%", "-strip", "png:-"]);
                convert
            }
            Kind::Correlation => self.alglib("correlation", self.sized(1400, 900), instance),
            Kind::Inverse => self.alglib("inverse", self.sized(1400, 900), instance),
        }
    }

    /// For a server, plays the client of the started instances and then shuts them down.
    pub fn play_client(&self, instances: usize) -> Option<io::Result<Served>> {
        let load = memcached::Load {
            sets: self.sized(10, 6),
            visits: self.sized(60, 12),
        };
        (self.kind == Kind::Memcached).then(|| load.play(&self.folder, instances))
    }

    fn sized(&self, full: usize, quick: usize) -> usize {
        self.percent * if self.quick { quick } else { full } / 100
    }

    fn alglib(&self, work: &str, order: usize, seed: usize) -> Command {
        let mut alglib = Command::new(self.folder.join("alglib"));
        alglib.args([work, &order.to_string(), &seed.to_string()]);
        alglib
    }

    /// Compiled here, not by Cargo, so that building the project needs neither C++ nor ALGLIB.
    fn compile_alglib(&self) -> io::Result<()> {
        let (source, program) = (self.folder.join("alglib.cpp"), self.folder.join("alglib"));
        if program.exists() && fs::read_to_string(&source).is_ok_and(|old| old == ALGLIB_SOURCE) {
            return Ok(());
        }
        fs::remove_file(&program).ok();
        fs::write(&source, ALGLIB_SOURCE)?;
        let mut compiler = Command::new("c++");
        compiler
            .arg("-O2")
            .arg(source)
            .arg("-o")
            .arg(program)
            .arg("-lalglib");
        make_input(&mut compiler, "g++ and libalglib-dev")
    }

    fn photograph_size(&self) -> String {
        let width = self.sized(1600, 1200);
        format!("{width}x{}", width * 3 / 4)
    }

    fn photograph(&self) -> PathBuf {
        self.folder
            .join(format!("photograph-{}.jpg", self.photograph_size()))
    }

    /// Clouds under a sensor's noise: about a byte a pixel as a JPEG, like a camera's.
    fn draw_photograph(&self) -> io::Result<()> {
        if self.photograph().exists() {
            return Ok(());
        }
        let unfinished = self.folder.join("unfinished.jpg");
        let mut convert = Command::new("convert");
        convert.args(["-seed", "1", "-size", "400x300", "plasma:fractal"]);
        convert.args(["-resize", &self.photograph_size(), "-attenuate", "0.6"]);
        convert
            .args(["+noise", "Gaussian", "-quality", "97"])
            .arg(&unfinished);
        make_input(&mut convert, "imagemagick")?;
        fs::rename(unfinished, self.photograph())
    }
}

fn make_input(command: &mut Command, packages: &str) -> io::Result<()> {
    let cause = match command.stdin(Stdio::null()).status() {
        Ok(status) if status.success() => return Ok(()),
        Ok(status) => status.to_string(),
        Err(error) => error.to_string(),
    };
    let program = command.get_program().display();
    Err(io::Error::other(format!(
        "{program} failed: {cause}\n  install {packages}"
    )))
}
