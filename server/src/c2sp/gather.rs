//! Asking the witnesses, round by round.
//!
//! A quorum needs its cosignatures on one checkpoint. So a round gives all witnesses the same one,
//! and the next round waits for those that answered last time. The others are tried on the side.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::cosigned::TOPIC;
use crate::routes::App;

/// Storing takes the store's write lock for one sync, and what a crash loses can be asked again.
const SAVE_EVERY: Duration = Duration::from_secs(5);

/// Runs until the server stops, or the log stops signing.
pub(crate) async fn run(app: Arc<App>) {
    let interval = Duration::from_millis(app.log.config.witnessing.interval_milliseconds);
    let mut on_the_side = JoinSet::new();
    let mut next_save = Instant::now();
    while !app.c2sp.witnesses.is_empty() && app.log.halted().is_none() {
        // A failure of the store has been logged, and the next round tries again.
        if let Ok(checkpoint) = app.c2sp.checkpoint(&app.log).await {
            let mut awaited = JoinSet::new();
            for (index, witness) in app.c2sp.witnesses.iter().enumerate() {
                if witness.claim_turn(checkpoint.size()) {
                    let (app, checkpoint) = (app.clone(), checkpoint.clone());
                    let tasks =
                        if witness.is_answering() { &mut awaited } else { &mut on_the_side };
                    tasks.spawn(async move {
                        app.c2sp.witnesses[index]
                            .take_turn(&app, index, checkpoint, interval)
                            .await;
                    });
                }
            }
            awaited.join_all().await;
        }
        while on_the_side.try_join_next().is_some() {}
        if Instant::now() >= next_save && save(&app).await {
            next_save = Instant::now() + SAVE_EVERY;
        }
        sleep(interval).await;
    }
}

async fn save(app: &App) -> bool {
    let Some(note) = app.c2sp.cosigned.lock().take_unsaved() else { return false };
    // A failure has been logged, and the next cosignature brings another try.
    app.log.blocking(move |log| Ok(log.store.put_note(TOPIC, 0, &note)?)).await.ok();
    true
}
