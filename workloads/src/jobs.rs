//! Everyday jobs for the benchmarks, on data that compresses as real data does. Each comes in two
//! sizes, and prints a short result that is the same in every run.

/// The shell lines run in the job's own folder, and find its size in `$SIZE`.
#[derive(Hash)]
pub struct Job {
    pub name: &'static str,
    /// Kept out of tuning, so that it shows what an unknown program gets.
    pub is_held_out: bool,
    pub small_size: u32,
    pub full_size: u32,
    /// Each file's name and text.
    pub sources: &'static [(&'static str, &'static str)],
    /// Makes the inputs, once.
    pub prepare: &'static str,
    /// Leaves the inputs as they are.
    pub run: &'static str,
    /// An input that it maps, which is part of the memory that it needs.
    pub mapped_file: Option<&'static str>,
}

/// Inputs that another version of this program made are out of date.
pub const DATA_SOURCE: &str = include_str!("bin/sample-data.rs");

macro_rules! sources {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../real/jobs/", $name)))),*]
    };
}

const PLAIN: Job = Job {
    name: "",
    is_held_out: false,
    small_size: 0,
    full_size: 0,
    sources: &[],
    prepare: "sample-data orders $SIZE >orders.csv; sample-data customers $SIZE >customers.csv",
    run: "",
    mapped_file: None,
};

const BUILD: Job = Job {
    small_size: 2,
    full_size: 4,
    sources: sources!("build.mk", "unit.cpp"),
    prepare: "",
    ..PLAIN
};

/// One C++ build with one, two and four compilers at a time.
pub const BUILDS: [Job; 3] = [
    Job {
        name: "make-j1",
        run: "make -sBf build.mk -j1",
        ..BUILD
    },
    MAKE_J2,
    Job {
        name: "make-j4",
        run: "make -sBf build.mk -j4",
        ..BUILD
    },
];

const MAKE_J2: Job = Job {
    name: "make-j2",
    run: "make -sBf build.mk -j2",
    ..BUILD
};

pub const JOBS: &[Job] = &[
    Job {
        name: "sqlite",
        small_size: 500_000,
        full_size: 1_000_000,
        sources: sources!("shop.sql"),
        run: "sqlite3 -batch -bail :memory: <shop.sql",
        ..PLAIN
    },
    Job {
        name: "redis",
        small_size: 350_000,
        full_size: 1_000_000,
        sources: sources!("cache.py"),
        prepare: "sample-data reviews $SIZE | paste -d ' ' - - - - >reviews.csv",
        run: "python3 cache.py",
        ..PLAIN
    },
    Job {
        name: "sort",
        small_size: 500_000,
        full_size: 5_700_000,
        prepare: "sample-data reviews $SIZE | paste $(printf -- '- %.0s' {1..16}) >reviews.csv",
        run: "sort -S 4G --parallel=2 reviews.csv | cksum",
        ..PLAIN
    },
    Job {
        name: "python",
        small_size: 300_000,
        full_size: 600_000,
        sources: sources!("statements.py"),
        run: "python3 statements.py",
        ..PLAIN
    },
    Job {
        name: "node",
        small_size: 300_000,
        full_size: 750_000,
        sources: sources!("sessions.js"),
        run: "node --max-old-space-size=4096 --max-semi-space-size=16 sessions.js",
        ..PLAIN
    },
    Job {
        name: "duckdb",
        small_size: 1_000_000,
        full_size: 11_000_000,
        sources: sources!("query.py", "warehouse-load.sql", "warehouse.sql"),
        prepare: "sample-data orders $SIZE >orders.csv; sample-data customers $SIZE >customers.csv
            python3 query.py warehouse-load.sql; rm orders.csv customers.csv",
        run: "python3 query.py warehouse.sql",
        ..PLAIN
    },
    MAKE_J2,
    // Three images of the full size just fit what Debian's policy lets ImageMagick keep in RAM.
    Job {
        name: "imagemagick",
        small_size: 2800,
        full_size: 3200,
        prepare: "convert -seed 1 -size 800x800 plasma: -resize ${SIZE}x$SIZE -depth 8 ppm:- |
            convert ppm:- photo.mpc",
        run: "convert photo.mpc -rotate 90 -blur 0x1 photo.mpc -compose overlay -composite \
            -flop -rotate 270 -blur 0x2 photo.mpc -compose darken -composite -transpose \
            -unsharp 0x1 photo.mpc -compose screen -composite -depth 8 rgb:- | cksum",
        mapped_file: Some("photo.cache"),
        ..PLAIN
    },
    // The heap and the collector are fixed, since the JVM would choose others in a small cgroup.
    Job {
        name: "java",
        is_held_out: true,
        small_size: 400_000,
        full_size: 1_500_000,
        sources: sources!("Accounts.java"),
        prepare: "sample-data orders $SIZE >orders.csv; javac Accounts.java",
        run: "java -Xms64m -Xmx2g -Xmn64m -XX:+UseG1GC -XX:-UsePerfData -cp . Accounts",
        ..PLAIN
    },
    Job {
        name: "go",
        is_held_out: true,
        small_size: 300_000,
        full_size: 1_500_000,
        sources: sources!("baskets.go"),
        prepare: "CGO_ENABLED=0 GOCACHE=$PWD/cache go build baskets.go; rm -r cache",
        run: "./baskets $SIZE",
        ..PLAIN
    },
    Job {
        name: "pandas",
        is_held_out: true,
        small_size: 1_500_000,
        full_size: 14_000_000,
        sources: sources!("join.py"),
        prepare: "",
        run: "python3 join.py $SIZE",
        ..PLAIN
    },
    Job {
        name: "git-repack",
        is_held_out: true,
        small_size: 3000,
        full_size: 12_000,
        sources: sources!("history"),
        prepare: "bash history prepare $SIZE",
        run: "bash history repack",
        ..PLAIN
    },
    Job {
        name: "xz",
        is_held_out: true,
        small_size: 30_000,
        full_size: 130_000,
        prepare: "sample-data reviews $SIZE >reviews.csv",
        run: "xz --threads=1 --lzma2=preset=1,dict=64MiB,depth=2 --stdout reviews.csv | cksum",
        ..PLAIN
    },
];

impl Job {
    pub fn named(name: &str) -> Option<&'static Self> {
        JOBS.iter().chain(&BUILDS).find(|job| job.name == name)
    }
}
