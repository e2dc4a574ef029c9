//! The signals that end a command that runs for good.

use anyhow::Result;

/// Ends at the first SIGTERM or SIGINT after this call.
#[cfg(unix)]
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(windows)]
pub fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}

/// From now on a limit on file size fails the write, which is reported, and does not kill the process.
pub fn survive_file_size_limit() -> Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        const SIGXFSZ: SignalKind = SignalKind::from_raw(25);
        // The handler stays when its stream is dropped.
        drop(signal(SIGXFSZ)?);
    }
    Ok(())
}
