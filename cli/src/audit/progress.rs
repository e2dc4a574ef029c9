//! The progress bar of an audit.

use indicatif::{ProgressBar, ProgressStyle};
use tallylog_client::audit::Options;

/// It draws only on a terminal.
pub fn show_progress(options: &mut Options) -> ProgressBar {
    let template = "{wide_bar} {human_pos} of {human_len} entries, {eta} left";
    let style = ProgressStyle::with_template(template).expect("the template is fixed");
    let bar = ProgressBar::no_length().with_style(style);
    let shown = bar.clone();
    options.progress = Some(std::sync::Arc::new(move |done, total| {
        shown.set_length(total);
        shown.set_position(done);
    }));
    bar
}
