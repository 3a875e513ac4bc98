//! Finding who can take part.

use std::collections::BTreeMap;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use vswitch_lab::{Host, Lab, quote};

use crate::options::Options;
use crate::report::Absence;
use crate::subjects::{Program, Role, Subject};
use crate::trial::Trial;

/// Which of the chosen subjects this machine has.
pub struct Roster<'a> {
    options: &'a Options,
    /// The binary of each subject that is a build of vswitch.
    builds: BTreeMap<&'static str, PathBuf>,
    /// What each installed subject says of its version.
    pub versions: BTreeMap<&'static str, String>,
    /// The Debian packages that each other subject lacks.
    lacking: BTreeMap<&'static str, Vec<&'static str>>,
}

impl<'a> Roster<'a> {
    /// Looks for the subjects, and fails if vswitch or a measuring tool is missing.
    pub fn survey(options: &'a Options) -> Result<Self> {
        let lab = Lab::new()?;
        let host = lab.host("survey")?;
        let tools = options.scenarios().flat_map(|scenario| scenario.tools);
        let tools = missing(&host, tools.chain(options.series().flat_map(|series| series.tools)))?;
        ensure!(tools.is_empty(), "tools are missing: apt-get install {}", tools.join(" "));

        let (builds, versions, lacking) = Default::default();
        let mut roster = Self { options, builds, versions, lacking };
        for subject in options.subjects() {
            if let Some(binary) = build(subject.role, options)? {
                host.set_env("VSWITCH_BIN", &binary);
                roster.builds.insert(subject.name, binary);
            }
            let packages = missing(&host, subject.programs)?;
            if packages.is_empty() {
                let version = host.attempt(subject.version)?.stdout;
                let version = version.lines().next().unwrap_or("unknown version");
                roster.versions.insert(subject.name, version.to_owned());
            } else {
                roster.lacking.insert(subject.name, packages);
            }
        }
        Ok(roster)
    }

    /// What a subject lacks, unless it is installed.
    pub fn absence(&self, subject: &Subject) -> Option<Absence> {
        Some(Absence { subject: subject.name, packages: self.lacking.get(subject.name)?.clone() })
    }

    /// The setting of a subject's trial.
    pub fn trial<'t>(
        &'t self,
        subject: &Subject,
        lab: &'t Lab,
        length: Duration,
        round: u32,
    ) -> Trial<'t> {
        let vswitch = self.builds.get(subject.name).map_or(Path::new(""), PathBuf::as_path);
        let (congestion, own) = (self.options.congestion.as_deref(), self.options.own.as_ref());
        Trial { lab, vswitch, length, congestion, own, round }
    }
}

/// The vswitch binary that plays this role, if one does.
fn build(role: Role, options: &Options) -> Result<Option<PathBuf>> {
    let path = match (role, &options.vswitch, &options.baseline) {
        (Role::Product, None, _) => vswitch_lab::binary()?,
        (Role::Product, Some(path), _) | (Role::Baseline, _, Some(path)) => path::absolute(path)?,
        _ => return Ok(None),
    };
    if path.ends_with("debug/vswitch") {
        eprintln!("{} is a development build; measure one built with --release", path.display());
    }
    Ok(Some(path))
}

/// The packages of those programs that are not installed.
fn missing<'a>(
    host: &Host,
    programs: impl IntoIterator<Item = &'a Program>,
) -> Result<Vec<&'static str>> {
    let mut packages = Vec::new();
    for Program { name, package } in programs {
        let found = host.attempt(&format!("command -v {}", quote(name)))?.status.success();
        if !found && !packages.contains(package) {
            packages.push(*package);
        }
    }
    Ok(packages)
}
