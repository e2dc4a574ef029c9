//! Asking the witnesses, round by round.
//!
//! A quorum needs its cosignatures on one checkpoint. So a round gives all witnesses the same one,
//! and the next round waits for those that answered last time. The others are tried on the side.

use std::sync::Arc;
use std::time::Duration;

use tallylog_scrapi::c2sp::Checkpoint;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::Checkpoints;
use super::cosigned::TOPIC;
use super::remote::RemoteWitness;

/// Storing takes the store's write lock for one sync, and what a crash loses can be asked again.
const SAVE_EVERY: Duration = Duration::from_secs(5);

impl Checkpoints {
    /// Runs until the server stops, or the log stops signing.
    pub async fn run(self: Arc<Self>) {
        let give_up = async {
            let Some(wait) = self.start_wait else { return };
            sleep(wait).await;
            if self.log.start_gate.open() {
                tracing::warn!(
                    "not every witness has cosigned within {} s of the start; the log signs on, \
                     although its store may be stale",
                    wait.as_secs()
                );
            }
        };
        tokio::join!(self.gather(), give_up);
    }

    async fn gather(self: &Arc<Self>) {
        let mut on_the_side = JoinSet::new();
        let mut next_save = Instant::now();
        while !self.witnesses.is_empty() && self.log.halted().is_none() {
            // A failure of the store has been logged, and the next round tries again.
            if let Ok(checkpoint) = self.checkpoint().await {
                let mut awaited = JoinSet::new();
                for (index, witness) in self.witnesses.iter().enumerate() {
                    if witness.claim_turn(checkpoint.size()) {
                        let tasks =
                            if witness.is_answering() { &mut awaited } else { &mut on_the_side };
                        tasks.spawn(self.clone().ask(index, checkpoint.clone()));
                    }
                }
                awaited.join_all().await;
            }
            while on_the_side.try_join_next().is_some() {}
            if Instant::now() >= next_save && self.save().await {
                next_save = Instant::now() + SAVE_EVERY;
            }
            sleep(self.interval).await;
        }
        // Requests that wait learn why the log has stopped.
        self.log.start_gate.open();
    }

    async fn ask(self: Arc<Self>, index: usize, checkpoint: Checkpoint) {
        let keep = |key: &_, lines: &_| self.cosigned.lock().add(&checkpoint, index, key, lines);
        self.witnesses[index].take_turn(&self.log, &checkpoint, &keep, self.interval).await;
        if self.witnesses.iter().all(RemoteWitness::has_agreed) {
            self.log.start_gate.open();
        }
    }

    async fn save(&self) -> bool {
        let Some(note) = self.cosigned.lock().take_unsaved() else { return false };
        // A failure has been logged, and the next cosignature brings another try.
        self.log.blocking(move |log| Ok(log.store.put_note(TOPIC, 0, &note)?)).await.ok();
        true
    }
}
