//! `raidd scan --guess`.

use anyhow::ensure;
use raidcore::layout::Level;
use serde::Serialize;

use super::contents::Contents;
use super::line;
use super::places::Places;
use crate::guess::{self, Guess, MAX_MEMBERS, Verdict};
use crate::images::{SharedDisk, refuse_container};
use crate::names::EMPTY_ROLE;
use crate::service::{member, runtime};
use crate::text::word;

#[derive(Serialize)]
pub(crate) struct Report {
    guesses: Vec<GuessReport>,
    summary: &'static str,
}

#[derive(Serialize)]
struct GuessReport {
    geometry: String,
    order: Vec<String>,
    level: Level,
    chunk_bytes: u64,
    layout: Option<String>,
    offset_bytes: u64,
    confidence: f64,
    verdict: Verdict,
    landmarks_found: u32,
    landmarks_sought: u32,
    command: String,
    #[serde(flatten)]
    contents: Contents,
}

impl Report {
    pub(crate) async fn of(places: &Places) -> anyhow::Result<Self> {
        let count = places.disks.len();
        ensure!(
            (1..=MAX_MEMBERS).contains(&count),
            "a guess needs the disks of one array, from 1 to {MAX_MEMBERS}, and there are {count}"
        );
        let mut disks = Vec::new();
        for place in &places.disks {
            let disk = member::observe(&place.name, &places.maps).await?;
            refuse_container(&disk).await?;
            disks.push(disk);
        }
        let mut guesses = Vec::new();
        for guess in guess::guess(&disks, &runtime::current()).await {
            guesses.push(GuessReport::new(&guess, &disks, places).await);
        }
        let summary = match guesses.first().map(|guess| guess.verdict) {
            Some(Verdict::Sure) => {
                "The file system is where this guess puts it, and no other fits."
            }
            Some(Verdict::Likely) => "The first guess is likely, but not sure. Check its files.",
            Some(Verdict::Unsure) => {
                "raidd cannot tell: the data is encrypted or too little, or these are not all and \
                 only the disks of one array. Trying a guess does no harm."
            }
            None => {
                "raidd cannot tell: it finds no start of a volume on these disks. If the members \
                 were partitions, name those, as in disk.img#2."
            }
        };
        Ok(Self { guesses, summary })
    }

    pub(crate) fn has_answer(&self) -> bool {
        self.guesses.first().is_some_and(|guess| guess.verdict >= Verdict::Likely)
    }

    pub(crate) fn text(&self) -> String {
        let guesses = self.guesses.iter().map(GuessReport::text);
        guesses.chain([self.summary.to_owned()]).collect::<Vec<_>>().join("\n")
    }
}

impl GuessReport {
    async fn new(guess: &Guess, disks: &[SharedDisk], places: &Places) -> Self {
        let Guess { geometry, confidence, verdict, landmarks_found, landmarks_sought, .. } = *guess;
        let name = |index: &Option<usize>| index.map_or(EMPTY_ROLE, |it| &places.disks[it].name);
        let order: Vec<_> = guess.order.iter().map(|index| name(index).to_owned()).collect();
        let contents = match guess.open(disks, &runtime::current()) {
            Some(volume) => Contents::of(&volume).await,
            None => Contents::default(),
        };
        Self {
            geometry: geometry.to_string(),
            command: places.command(&[format!("--geometry {geometry}")], &order),
            order,
            level: geometry.level,
            chunk_bytes: geometry.chunk_bytes,
            layout: geometry.layout_name(),
            offset_bytes: geometry.offset_bytes,
            confidence,
            verdict,
            landmarks_found,
            landmarks_sought,
            contents,
        }
    }

    fn text(&self) -> String {
        let Self { confidence, landmarks_found: found, landmarks_sought: sought, .. } = self;
        let evidence = match sought {
            0 => "no ext4 or XFS to check it against".to_owned(),
            _ => format!("{found} of {sought} file system landmarks are in place"),
        };
        line("guess", &self.geometry)
            + &line("order", &self.order.join(" "))
            + &line("trust", &format!("{} ({confidence}); {evidence}", word(self.verdict)))
            + &line("open", &self.command)
            + &self.contents.text()
    }
}
